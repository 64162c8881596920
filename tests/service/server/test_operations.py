import asyncio
import json
import os
import shutil
import subprocess
import sys

import httpx
import numpy as np
import psutil
import pytest

from beamscore import Client, ServiceError
from beamscore.cli.support import local_server
from beamscore.runtime import catalog
from beamscore.server.app import Service
from beamscore.server.settings import Settings
from tests.support import QUERY, connect, eventually, metric, npy_bytes

KEY = "correct horse"


def log_lines(server):
    return [json.loads(line) for line in server.log.read_text().splitlines()]


def importing(folder):
    """The variable with which a process finds the folder's sitecustomize.py."""
    paths = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
    return {"PYTHONPATH": os.pathsep.join(paths)}


def test_the_key_covers_both_protocols_and_is_never_logged(tmp_path, y):
    (tmp_path / "key").write_text(KEY + "\r\n", "utf-8-sig")
    flags = ("--api-key-file", str(tmp_path / "key"), "--access-log")
    with local_server.serve(*flags) as server, connect(server) as http:
        for path in ("/v1/models", "/v2", "/v2/models/default", "/%761/models", QUERY):
            assert http.get(path, headers={"Authorization": f"Bearer {KEY}!"}).status_code == 401
        assert http.get("/v1/models", headers={"X-API-Key": KEY}).status_code == 200
        assert [http.get(path).status_code for path in ("/healthz", "/metrics")] == [200, 200]
        with Client(server.url) as client, pytest.raises(ServiceError, match="401: the API key"):
            client.estimate(y, "dft")
        with Client(server.url, api_key=KEY) as client:
            assert client.estimate(y, "dft").h.shape == y.shape
        eventually(
            lambda: any(
                line.get("status") == 200 and "infer" in line["path"] for line in log_lines(server)
            )
        )
        assert KEY not in server.log.read_text()


def test_failures_are_logged_as_json_with_their_id(server, http):
    assert http.post(QUERY, headers={"X-Request-Id": "slot-7"}).headers["x-request-id"] == "slot-7"
    made_up = http.get("/a%0Ab", headers={"X-Request-Id": '"} {'}).headers["x-request-id"]
    lines = eventually(
        lambda: (
            [n for n in log_lines(server) if n.get("request_id") in ("slot-7", made_up)][1:]
            and log_lines(server)
        )
    )
    by_id = {line.get("request_id"): line for line in lines}
    assert "the body is empty" in by_id["slot-7"]["message"]
    assert (by_id[made_up]["path"], by_id[made_up]["status"]) == ("/a\nb", 404)
    assert any(line["message"] == "model loaded" and line["device"] == "cpu" for line in lines)


def test_it_listens_on_loopback_and_calls_nobody(server, http, y):
    http.post(QUERY, content=npy_bytes(y))
    connections = psutil.Process(server.process.pid).net_connections()
    assert {tuple(connection.laddr) for connection in connections} == {("127.0.0.1", server.port)}


def test_models_reload_and_a_corrupt_file_changes_nothing(tmp_path, y):
    def served(name):
        models = http.get("/v1/models").json()["models"]
        return next((model["network"] for model in models if model["name"] == name), None)

    name = "site «1»"
    path = tmp_path / f"{name}.onnx"
    (tmp_path / "sitecustomize.py").write_text(
        "from beamscore.server import upkeep\nupkeep._INTERVAL_S = 0.1\n"
    )
    with (
        local_server.serve("--models", str(tmp_path), env=importing(tmp_path)) as server,
        connect(server) as http,
    ):
        shutil.copy(catalog.find("paper"), path)
        eventually(lambda: served(name) == "paper")
        before = http.post(f"{QUERY}&model={name}", content=npy_bytes(y))
        assert before.headers["beamscore-model"] == r"site \xab1\xbb"
        path.write_bytes(path.read_bytes()[:5000])
        eventually(lambda: metric(http, "beamscore_failed_reloads_total"))
        assert http.post(f"{QUERY}&model={name}", content=npy_bytes(y)).content == before.content
        shutil.copy(catalog.find("default"), path)
        eventually(lambda: served(name) == "default")
        path.unlink()
        eventually(lambda: served(name) is None)


def test_v2_is_ready_only_while_every_model_is(tmp_path):
    async def statuses():
        transport = httpx.ASGITransport(service)
        async with httpx.AsyncClient(transport=transport, base_url="http://in-process") as http:
            return [(await http.get(path)).status_code for path in ("/readyz", "/v2/health/ready")]

    service = Service(Settings(models=tmp_path, device="cpu"))
    assert 200 not in asyncio.run(statuses())  # Nothing is loaded yet.
    for name in ("default", "site"):
        (tmp_path / f"{name}.onnx").write_bytes(b"")
    for name, expected in (("default", [503, 400]), ("site", [200, 400])):
        service._registry.refresh()
        assert asyncio.run(statuses()) == expected
        (tmp_path / f"{name}.onnx").unlink()
    service._registry.refresh()
    assert asyncio.run(statuses()) == [200, 200]


def test_workers_share_metrics_and_a_killed_one_is_replaced(y, expected):
    def workers():
        return {line["pid"] for line in log_lines(server) if "startup complete" in line["message"]}

    def estimate():
        with Client(server.url) as client:
            np.testing.assert_allclose(client.estimate(y, "dft", 0.1).h, expected.h, atol=1e-5)

    limits = httpx.Limits(max_keepalive_connections=0)
    with local_server.serve("--workers", "2") as server, connect(server, limits=limits) as http:
        eventually(lambda: len(workers()) == 2)
        pair = [psutil.Process(pid) for pid in workers()]
        for resting in pair:  # So that each worker serves one.
            resting.suspend()
            estimate()
            resting.resume()
        http.get("/nothing/at/all")
        eventually(lambda: metric(http, "beamscore_requests_total", route="/v2/infer") == 2)
        pair[0].kill()
        eventually(lambda: len(workers()) == 3)
        estimate()
        eventually(lambda: metric(http, "beamscore_request_seconds_count") == 3)
        assert metric(http, "beamscore_stage_seconds_count", stage="denoise") == 3
        assert metric(http, "beamscore_errors_total", blame="caller") == 1
        assert 'le="0.0005"' in http.get("/metrics").text
        assert "nothing" not in http.get("/metrics").text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--workers", "0"], "workers: Input should be greater than 0"),
        (["--models", "."], "broken.onnx is not a usable model"),
        (["--api-key-file", "broken.onnx"], "API key must be one line"),
    ],
)
def test_a_wrong_setting_stops_the_start_with_its_reason(tmp_path, flags, message):
    (tmp_path / "broken.onnx").write_bytes(b"")
    command = [sys.executable, "-m", "beamscore", "serve", "--port", str(local_server.free_port())]
    done = subprocess.run(
        [*command, *flags], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (1, True, False)


@pytest.mark.parametrize("broken", ["upkeep.prepare", "app.Service.__init__"])
def test_workers_that_cannot_start_fail_the_command(tmp_path, broken):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\n"
        "if '--multiprocessing-fork' in sys.orig_argv:\n"
        "    from beamscore.server import app, upkeep\n"
        f"    {broken} = lambda *_: 1 / 0\n"
    )
    command = [sys.executable, "-m", "beamscore", "serve", "--workers", "2"]
    command += ["--port", str(local_server.free_port())]
    env = os.environ | importing(tmp_path)
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=100)
    assert (done.returncode, "ZeroDivisionError" in done.stderr) == (1, True)
    assert "the service did not start" in done.stderr.splitlines()[-1]
