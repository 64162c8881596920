import gzip
import io
import json

import numpy as np
import pytest
import scipy.io

from beamscore.method import kernels
from beamscore.method.stopwatch import STAGES
from tests.support import NPY, QUERY, dft, json_bytes, load, mat_bytes, npy_bytes, whole, written

READERS = {
    "application/json": lambda content: whole(json.loads(content)["h"]),
    "application/x-npy": load,
    "application/x-npz": lambda content: load(content)["H"],
    "application/x-matlab-data": lambda content: scipy.io.loadmat(io.BytesIO(content))["H"],
}


def bodies(y):
    return dict(
        zip(
            READERS,
            (json_bytes(y=y), npy_bytes(y), written(np.savez, Y=y), mat_bytes(Y=y)),
            strict=True,
        )
    )


@pytest.mark.parametrize("sent", READERS)
@pytest.mark.parametrize("accept", ["*/*", *READERS])
def test_every_format_in_and_out(http, y, expected, sent, accept):
    reply = http.post(
        QUERY, content=bodies(y)[sent], headers={"Content-Type": sent, "Accept": accept}
    )
    answered = sent if accept == "*/*" else accept
    assert reply.headers["content-type"] == answered
    np.testing.assert_allclose(READERS[answered](reply.content), expected.h, atol=1e-5)
    timed = {entry.split(";dur=")[0] for entry in reply.headers["server-timing"].split(", ")}
    assert timed == {"queue", "decode", *STAGES, "total", "encode"}


@pytest.mark.parametrize("sent", READERS)
def test_a_body_that_curl_calls_a_form_and_compresses(http, y, expected, sent):
    headers = {"Content-Type": "application/x-www-form-urlencoded", "Content-Encoding": "gzip"}
    reply = http.post(QUERY, content=gzip.compress(bodies(y)[sent]), headers=headers)
    np.testing.assert_allclose(READERS[sent](reply.content), expected.h, atol=1e-5)


def test_the_result_in_json_and_in_headers(http, y):
    query = "/v1/estimate?noise_var=1e-01&channel_power=1e+00&delta=16&model=paper"
    one = http.post(query, content=json_bytes(y=y, pilots=dft(16))).json()
    assert (one["k_hat"], one["steps"], one["model"], one["warnings"]) == (49, 4, "paper", [])
    assert (one["noise_var"], one["snr_db"]) == pytest.approx((0.1, 10))
    assert 0 < one["latency_ms"]["denoise"] < one["latency_ms"]["total"]
    two = http.post(query + "&pilots=dft", content=npy_bytes([y, y]), headers=NPY).headers
    assert (two["beamscore-k-hat"], two["beamscore-steps"]) == ("[49,49]", "[4,4]")
    assert json.loads(two["beamscore-err-var"]) == pytest.approx([one["err_var"]] * 2, rel=1e-3)


@pytest.mark.parametrize("count", [32, 300])
def test_headers_fit_a_proxy_at_any_batch_size(http, y, expected, count):
    reply = http.post(QUERY, content=npy_bytes([y] * count), headers=NPY)
    assert sum(len(name) + len(value) + 4 for name, value in reply.headers.raw) < 4000
    assert ("beamscore-omitted" in reply.headers) == (count > 32)
    np.testing.assert_allclose(load(reply.content)[-1], expected.h, atol=1e-5)


@pytest.mark.parametrize(
    ("query", "headers", "status", "message"),
    [
        ("noise_var=1", {}, 400, "pilots is missing"),
        ("pilots=dft&noise_var=0,1", {}, 400, "decimal point"),
        ("pilots=dft&noise_var=nan", {}, 400, "positive and finite"),
        ("pilots=dft&pilots=identity", {}, 400, "twice"),
        ("pilots=dft&noise=1", {}, 400, "unknown option 'noise'"),
        ("pilots=dft&y=1", {}, 400, "y is given both"),
        ("pilots=dft&delta=0", {}, 400, "delta is 0"),
        ("pilots=dft&model=../models/paper.onnx", {}, 404, "unknown model"),
        ("pilots=dft&model=%0d%0a%ff", {}, 404, r"'\r\n"),
        ("pilots=dft", {"Content-Type": "text/csv"}, 415, "use one of application/json"),
        ("pilots=dft", {"Content-Type": "application/x-npz"}, 400, "not a whole .npz"),
        ("pilots=dft", {"Content-Encoding": "br"}, 415, "use gzip"),
        ("pilots=dft", {"Content-Encoding": "gzip"}, 400, "does not decompress"),
        ("pilots=dft", {"Accept": "text/html"}, 406, "allow one of"),
    ],
)
def test_a_mistake_is_a_4xx_and_the_service_carries_on(http, y, query, headers, status, message):
    reply = http.post(f"/v1/estimate?{query}", content=npy_bytes(y), headers=NPY | headers)
    assert reply.status_code == status
    assert message in reply.json()["detail"]
    assert http.post(QUERY, content=npy_bytes(y)).status_code == 200


def test_wrong_routes_answer_in_json(http):
    for reply, status in (
        (http.get(QUERY), 405),
        (http.get("/v1/x"), 404),
        (http.post(QUERY), 400),
    ):
        assert reply.status_code == status
        assert ";" in reply.json()["detail"] or "POST" in reply.json()["detail"]


def test_health_and_models(http):
    assert http.get("/healthz").json() == {"status": "ok"}
    assert http.get("/readyz").json() == {"status": "ready", "device": "cpu"}
    models = {model["name"]: model for model in http.get("/v1/models").json()["models"]}
    assert models["paper"]["training"]["parameters"] == 55_025
    assert (models["default"]["device"], models["default"]["schedule"]["levels"]) == ("cpu", 100)


def test_the_log_and_the_list_of_models_say_which_kernels_run(server, http):
    assert http.get("/v1/models").json()["kernels"] == kernels.RUNNING
    assert json.loads(server.log.read_text().splitlines()[0])["kernels"] == kernels.RUNNING


def test_the_examples_in_the_docs_work(http):
    assert "openapi.json" in http.get("/docs").text
    paths = http.get("/openapi.json").json()["paths"]
    for path in ("/v1/estimate", "/v1/estimate-grid", "/v2/models/{name}/infer"):
        example = paths[path]["post"]["requestBody"]["content"]["application/json"]["example"]
        assert http.post(path.format(name="default"), json=example).status_code == 200
