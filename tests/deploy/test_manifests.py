import json
import re
import subprocess
import sysconfig
import tomllib
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from beamscore.server.settings import Settings
from tests.support import ROOT

MANIFESTS = sorted((ROOT / "deploy/kubernetes").glob("*.yaml"))


def check(tool, *arguments):
    command = [Path(sysconfig.get_path("scripts"), tool), *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_dockerfile_passes_hadolint():
    check("hadolint", "Dockerfile")


def test_the_image_pins_every_dependency():
    lines = (ROOT / "deploy/requirements.txt").read_text().splitlines()
    pins = dict(line.lower().replace("_", "-").split("==") for line in lines if line[0] != "#")
    assert not {"torch", "onnxruntime"} & pins.keys()
    for text in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        needed = Requirement(text)
        assert needed.name == "onnxruntime" or pins[needed.name] in needed.specifier
    for name in pins:  # The image installs with --no-deps.
        with suppress(metadata.PackageNotFoundError):
            if metadata.version(name) == pins[name]:
                needs = map(Requirement, metadata.requires(name) or [])
                names = {canonicalize_name(n.name) for n in needs if not n.marker}
                assert names <= pins.keys(), name


def test_compose_fits_its_schema_and_starts_the_service_alone():
    check("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml")
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert [name for name, service in services.items() if "profiles" not in service] == [
        "beamscore"
    ]
    volumes = [volume for service in services.values() for volume in service.get("volumes", [])]
    assert all((ROOT / volume.split(":")[0]).is_file() for volume in volumes)
    source = yaml.safe_load((ROOT / "deploy/monitoring/datasource.yml").read_text())["datasources"][
        0
    ]
    panels = json.loads((ROOT / "deploy/monitoring/dashboard.json").read_text())["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}


def test_kubernetes_manifests_fit_their_schemas(tmp_path):
    # KServe's predictor is a pod specification with scaling fields beside it.
    predictor = yaml.safe_load((ROOT / "deploy/kserve.yaml").read_text())["spec"]["predictor"]
    assert predictor.pop("minReplicas") <= predictor.pop("maxReplicas")
    assert (predictor.pop("scaleMetric"), predictor.pop("scaleTarget")) == ("cpu", 60)
    del predictor["timeout"]
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "kserve"}, "spec": predictor}
    (tmp_path / "pod.yaml").write_text(yaml.dump(pod))
    check("kubernetes-validate", "--strict", *MANIFESTS, tmp_path / "pod.yaml")


def test_the_manifests_agree_with_each_other_and_the_service(http):
    specs = {m["kind"]: m["spec"] for m in (yaml.safe_load(path.read_text()) for path in MANIFESTS)}
    pod = specs["Deployment"]["template"]
    labels = pod["metadata"]["labels"]
    assert (
        specs["Service"]["selector"]
        == specs["PodDisruptionBudget"]["selector"]["matchLabels"]
        == labels
    )
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert http.get(pod["spec"]["containers"][0][probe]["httpGet"]["path"]).status_code == 200


def test_nothing_in_front_of_the_service_gives_up_before_its_deadline():
    def read(path):
        return yaml.safe_load((ROOT / path).read_text())

    predictor = read("deploy/kserve.yaml")["spec"]["predictor"]
    pod = read("deploy/kubernetes/deployment.yaml")["spec"]["template"]["spec"]
    compose = read("docker-compose.yml")["services"]["beamscore"]
    nginx = re.search(r"proxy_read_timeout (\d+)s", (ROOT / "deploy/nginx.conf").read_text())
    waits = [predictor["timeout"], int(compose["stop_grace_period"][:-1]), int(nginx[1])]
    for spec in (predictor, pod):
        pause = spec["containers"][0]["lifecycle"]["preStop"]["exec"]["command"][1]
        waits.append(spec["terminationGracePeriodSeconds"] - int(pause))
    assert min(waits) > Settings().deadline_s
