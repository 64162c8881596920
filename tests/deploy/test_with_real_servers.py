import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import yaml

from beamscore.cli.support import local_server
from tests.support import QUERY, ROOT, connect, eventually, load, needs, npy_bytes


@pytest.fixture(scope="module", autouse=True)
def prometheus(server, tmp_path_factory):
    """It takes 5 s to find its target, so it starts first, and its test comes last."""
    if not shutil.which("prometheus"):
        yield None
        return
    folder, port = tmp_path_factory.mktemp("prometheus"), local_server.free_port()
    config = yaml.safe_load((ROOT / "deploy/monitoring/prometheus.yml").read_text())
    config["global"]["scrape_interval"] = "200ms"
    config["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{server.port}"]}]
    (folder / "config.yml").write_text(yaml.dump(config))
    command = ["prometheus", f"--config.file={folder}/config.yml", f"--storage.tsdb.path={folder}"]
    command += [f"--web.listen-address=127.0.0.1:{port}"]
    with local_server.launch(command, port, "/-/ready") as running:
        yield running


@needs("nginx")
def test_a_rolling_restart_and_a_kill_behind_nginx_fail_no_request(tmp_path, y, expected):
    with ExitStack() as stack:
        replicas = [stack.enter_context(local_server.serve()) for _ in range(2)]
        port = local_server.free_port()
        site = (ROOT / "deploy/nginx.conf").read_text()
        for usual, ours in {8000: port, 8001: replicas[0].port, 8002: replicas[1].port}.items():
            site = site.replace(f":{usual}", f":{ours}")
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        folders = "".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in kinds)
        (tmp_path / "nginx.conf").write_text(
            f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
            f"http {{ access_log off; {folders} {site} }}"
        )
        command = ["nginx", "-e", "stderr", "-c", str(tmp_path / "nginx.conf")]
        proxy = stack.enter_context(local_server.launch(command, port, "/readyz"))
        stop, answered = threading.Event(), []

        def call(scale):
            with connect(proxy) as client:
                while not stop.wait(0.005):
                    path = QUERY.replace("0.1", str(0.1 * scale**2))
                    reply = client.post(path, content=npy_bytes(scale * y)).raise_for_status()
                    np.testing.assert_allclose(load(reply.content) / scale, expected.h, atol=1e-4)
                    answered.append(scale)

        def keep_loading():
            goal = len(answered) + 50
            eventually(lambda: len(answered) > goal or any(caller.done() for caller in callers))

        pool = stack.enter_context(ThreadPoolExecutor(4))
        callers = [pool.submit(call, scale) for scale in (1, 2, 3, 4)]
        try:
            for index, replica in enumerate(replicas):
                keep_loading()
                replica.process.terminate()
                assert replica.process.wait(30) == 0
                replicas[index] = stack.enter_context(local_server.serve(port=replica.port))
            keep_loading()
            replicas[0].process.kill()
            keep_loading()
        finally:
            stop.set()
        for caller in callers:
            caller.result()
        assert len(answered) > 200


@needs("prometheus")
def test_every_dashboard_query_finds_data(prometheus, http, y):
    panels = json.loads((ROOT / "deploy/monitoring/dashboard.json").read_text())["panels"]

    def finds_data(expression):
        http.post(QUERY, content=npy_bytes(y)).raise_for_status()
        reply = client.get("/api/v1/query", params={"query": expression}).raise_for_status()
        values = [float(series["value"][1]) for series in reply.json()["data"]["result"]]
        return values and np.isfinite(values).all()

    with connect(prometheus) as client:
        for target in (target for panel in panels for target in panel["targets"]):
            assert eventually(lambda expression=target["expr"]: finds_data(expression))
