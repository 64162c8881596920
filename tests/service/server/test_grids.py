import io
import json

import numpy as np
import pytest
import scipy.io
import tritonclient.http as triton

from beamscore import Client, ServiceError
from beamscore.cli import main
from beamscore.cli.support import local_server
from tests import grids
from tests.support import (
    connect,
    eventually,
    gaussian,
    json_bytes,
    load,
    mat_bytes,
    metric,
    npy_bytes,
    whole,
    written,
)

PILOTS = grids.dmrs(2, 48, (2, 11), 14)
ROUTE = "/v1/estimate-grid"


@pytest.fixture(scope="module")
def y():
    """Two grids."""
    rng = np.random.default_rng(0)
    h = np.stack([grids.channel(rng, 3, PILOTS.shape, *grids.paths(rng)) for _ in range(2)])
    return grids.receive(rng, h, PILOTS, 0.1)


def npz(**variables):
    return written(np.savez, **variables)


@pytest.mark.parametrize("batch", [True, False])
def test_every_way_in_gives_the_same_numbers(http, server, estimator, y, tmp_path, batch):
    y = y if batch else y[0]
    expected = estimator.estimate_grid(y, PILOTS, 0.1)
    from_matlab = (4, 2, 3, 1, 0) if batch else (2, 3, 1, 0)
    bodies = {
        ".json": json_bytes(y=y, pilots=PILOTS, noise_var=0.1),
        ".npz": npz(Y=y, P=PILOTS, noise_var=0.1),
        ".mat": mat_bytes(Y=y.T, P=PILOTS.T, noise_var=0.1),
    }
    readers = {
        ".json": lambda data: (whole(json.loads(data)["h"]), json.loads(data)["err_var"]),
        ".npz": lambda data: (load(data)["H"], load(data)["err_var"]),
        ".mat": lambda data: [
            scipy.io.loadmat(io.BytesIO(data))[name].transpose(from_matlab)
            for name in ("H", "err_var")
        ],
    }
    found = []
    for suffix, body in bodies.items():
        files = [(tmp_path / name).with_suffix(suffix) for name in ("in", "out")]
        files[0].write_bytes(body)
        assert main(["estimate", str(files[0]), "-o", str(files[1])]) == 0
        found += map(
            readers[suffix], (http.post(ROUTE, content=body).content, files[1].read_bytes())
        )
    with Client(server.url) as client:
        result = client.estimate_grid(y, PILOTS, 0.1)
    assert type(result.k_hat) is type(expected.k_hat)
    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as client:
        pairs = {n: np.stack([a.real, a.imag], -1) for n, a in (("y", y), ("pilots", PILOTS))}
        inputs = [
            triton.InferInput(n, a.shape, "FP32").set_data_from_numpy(a) for n, a in pairs.items()
        ]
        reply = client.infer("wideband", inputs, parameters={"noise_var": 0.1})
        assert len(client.get_model_metadata("wideband")["outputs"][0]["shape"]) == 6
    found += [
        (result.h, result.err_var),
        (reply.as_numpy("h") @ [1, 1j], reply.as_numpy("err_var")),
    ]
    for h, err_var in found:
        assert (h.shape, np.shape(err_var)) == (expected.h.shape, expected.err_var.shape)
        np.testing.assert_allclose(h, expected.h, atol=1e-4)
        np.testing.assert_allclose(err_var, expected.err_var, rtol=1e-3)


def test_options_in_the_query_and_through_the_client(http, server, estimator, y):
    variances = np.array([[0.1, 0.1, 0.2], [0.1, 0.1, 0.1]])
    options = {"antenna_noise_var": variances, "symbols": [5], "subcarrier_step": 12, "delta": 30}
    expected = estimator.estimate_grid(y, PILOTS, **options).h
    query = f"{ROUTE}?symbols=5&subcarrier_step=12&delta=30"
    body = mat_bytes(Y=y.T, P=PILOTS.T, antenna_noise_var=variances.T)
    reply = http.post(query, content=body, headers={"Accept": "application/x-npy"})
    np.testing.assert_allclose(load(reply.content), expected, atol=1e-4, strict=True)
    with Client(server.url) as client:
        np.testing.assert_allclose(
            client.estimate_grid(y, PILOTS, **options).h, expected, atol=1e-4
        )


def test_what_the_caller_knows_and_measurements_on_every_way_in(
    http, server, estimator, y, tmp_path
):
    turn = 1j ** np.random.default_rng(0).integers(4, size=(2, 1, 1, 48))
    pilots, y = (PILOTS * turn * np.c_[np.arange(14) == 2]).astype("F"), (y * turn).astype("F")
    tones, known = [*range(-24, 0), *range(1, 25)], {"bundle": 24, "doppler": 0.01, "measure": True}
    result = estimator.estimate_grid(y, pilots, tones=tones, **known)
    expected = {"h": result.h, **result.measurements}
    assert np.isnan(expected["doppler_spread"]).all()
    with Client(server.url) as client:
        result = client.estimate_grid(y, pilots, tones=tones, **known)
    found = [{"h": result.h, **result.measurements}]

    query = f"{ROUTE}?tones={','.join(map(str, tones))}&bundle=24&doppler=0.01&measure=true"
    reply = http.post(query, content=json_bytes(y=y, pilots=pilots)).json()
    found.append(reply | {name: whole(reply[name]) for name in ("h", "noise_cov")})
    body = mat_bytes(Y=y.T, P=pilots.T, tones=tones, **known)
    reply = scipy.io.loadmat(io.BytesIO(http.post(ROUTE, content=body).content))
    found.append({name: np.moveaxis(reply[name], -1, 0) for name in result.measurements})
    found[-1]["h"] = reply["H"].transpose(4, 2, 3, 1, 0)
    files = [str(tmp_path / name) for name in ("in.npz", "out.npz")]
    np.savez(files[0], Y=y, P=pilots, tones=tones)
    assert (
        main(["estimate", files[0], "-o", files[1], "--bundle=24", "--doppler=.01", "--measure"])
        == 0
    )
    with np.load(files[1]) as reply:
        found.append({**reply, "h": reply["H"]})
    for each in found:
        for name, values in expected.items():
            np.testing.assert_allclose(np.array(each[name], values.dtype), values, atol=1e-4)
    unasked = http.post(
        "/v2/models/wideband/infer",
        json={
            "inputs": [
                {"name": n, "datatype": "FP32", "shape": [1, 1, 12, 2], "data": [1] * 24}
                for n in ("y", "pilots")
            ],
            "outputs": [{"name": "delay"}],
        },
    )
    assert (unasked.status_code, "measure: true" in unasked.text) == (400, True)


def bad_grids(y):
    nan = y.copy()
    nan[1, 11, 4] = np.nan
    wide = np.ones((1, 1, 32769), "F")
    yield 400, "3x14x46 and pilots is 2x14x48", {"Y": y[..., :46]}
    yield 400, "MATLAB's axes", {"Y": y.T, "P": PILOTS.T}
    yield 400, "MATLAB's axes", {"Y": y[:2].T, "P": PILOTS.T}
    yield 400, "port 1 (counting from 0) has no pilot", {"P": PILOTS * [[[1]], [[0]]]}
    yield 400, "ports 0, 2 (counting from 0) cannot be told apart", {"P": PILOTS[[0, 1, 0]]}
    yield 400, "y[1, 11, 4]", {"Y": nan}
    yield 413, "32768 subcarriers", {"Y": wide, "P": wide}
    yield 400, "counting from 0", {"symbols": [1, 14]}
    yield 400, "subcarrier_step is", {"subcarrier_step": 0.5}
    yield 400, "give 48 whole numbers", {"tones": [0, 1]}
    yield 400, "rising order", {"tones": -np.arange(48)}
    yield 413, "not in hertz", {"tones": 15000 * np.arange(48)}
    yield 400, "share a precoder", {"bundle": 2.5}
    yield 400, "cycles per symbol", {"doppler": 300}
    yield 400, "true or false", {"measure": 2}
    yield 400, "y's leading axes", {"P": np.stack([PILOTS] * 3)}
    yield 400, "give both or neither", {"n_sym": 14}
    yield 400, "keep one", {"noise_var": 1, "antenna_noise_var": [1, 1, 1]}
    yield 400, "each of the 3 antennas", {"antenna_noise_var": [1, 1]}
    yield 400, "/v1/estimate,", {"P": "dft"}
    yield 400, "/v1/estimate,", {"Y": y[0].T, "P": np.eye(14)}
    yield 400, "use model wideband", {"model": "default"}


def test_a_bad_grid_is_a_4xx_that_names_the_cause(http, y):
    for status, message, change in bad_grids(y[0]):
        reply = http.post(ROUTE, content=npz(**{"Y": y[0], "P": PILOTS} | change))
        assert (reply.status_code, message in reply.json()["detail"]) == (status, True), reply.text
    for body in (
        npz(Y=y[0], P=PILOTS),
        mat_bytes(Y=y[0].T, P=PILOTS[0].T),
        npz(Y=y[0, :2, 2:3], P=PILOTS[:, 2:3]),
    ):
        assert ROUTE in http.post("/v1/estimate", content=body).json()["detail"]
    assert "in a .npz" in http.post(ROUTE, content=npy_bytes(y)).json()["detail"]


def test_limits_metrics_and_open_probes(y):
    flags = "--max-body-mib 0.25 --max-reply-mib 1 --warm 8x2"
    environment = {"BEAMSCORE_API_KEY": "key"}
    pilots = grids.dmrs(2, 624, (2,), 14)
    slot = gaussian(np.random.default_rng(0), 16, 14, 624)  # 2 MB, of which one symbol is needed.
    with (
        local_server.serve(*flags.split(), env=environment) as server,
        Client(server.url, api_key="key") as client,
        connect(server) as http,
    ):
        with pytest.raises(ServiceError, match=r"413.*symbols and subcarrier_step"):
            client.estimate_grid(slot, pilots)
        assert metric(http, "beamscore_grids_total") == 0
        result = client.estimate_grid(slot, pilots, symbols=[0, 7])
        assert (result.h.shape, result.warning_codes) == ((16, 2, 2, 624), ["noise_uncertain"])
        assert metric(http, "beamscore_grids_total") == 1
        assert metric(http, "beamscore_warnings_total", code="noise_uncertain") == 1
        assert metric(http, "beamscore_warnings_total") == 1
        paths = (
            "/v2/health/live",
            "/v2/health/ready",
            "/v2/models/wideband/ready",
            "/v2/models/wideband",
        )
        assert [http.get(path).status_code for path in paths] == [200, 200, 200, 401]
        assert server.log.read_text().count('"model loaded"') == 4


def test_replies_in_hand_are_bounded():
    pilots = grids.dmrs(2, 4096, (2,), 14)
    body = npz(Y=np.ones((32, 1, 4096), "F"), P=pilots[:, 2:3], pilot_symbols=[2], n_sym=14)
    flags = "--max-reply-mib 40 --max-buffered-mib 40 --stall-s 60"
    with local_server.serve(*flags.split()) as server, connect(server) as http:
        with http.stream("POST", ROUTE, content=body) as unread:
            assert unread.status_code == 200
            refused = http.post(ROUTE, content=body)
            assert (refused.status_code, "large replies" in refused.text) == (503, True)
        eventually(lambda: http.post(ROUTE, content=body).status_code == 200)
