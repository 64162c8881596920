import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException

from tests.support import dft


@pytest.fixture
def client(server):
    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as opened:
        yield opened


def tensor(name, array, datatype="FP32", binary=True):
    if np.iscomplexobj(array):
        array = np.stack([array.real, array.imag], -1)
    array = np.asarray(array, {"FP32": "f4", "FP64": "f8"}[datatype])
    return triton.InferInput(name, array.shape, datatype).set_data_from_numpy(array, binary)


def test_metadata(client):
    assert client.is_server_live()
    assert client.is_server_ready()
    assert client.is_model_ready("paper", "1")
    assert not client.is_model_ready("best")
    assert not client.is_model_ready("paper", "2")
    assert "binary_tensor_data" in client.get_server_metadata()["extensions"]
    assert [i["name"] for i in client.get_model_metadata("default")["inputs"]] == [
        "y",
        "pilots",
        "noise_var",
    ]
    assert [o["name"] for o in client.get_model_config("default", "1")["output"]] == [
        "h",
        "err_var",
    ]


@pytest.mark.parametrize("datatype", ["FP32", "FP64"])
@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("compression", [None, "gzip", "deflate"])
def test_infer(client, y, expected, datatype, binary, compression):
    arrays = {"y": np.stack([y, y]), "pilots": dft(16), "noise_var": [0.1, 0.1]}
    reply = client.infer(
        "default",
        [tensor(name, array, datatype, binary) for name, array in arrays.items()],
        outputs=[triton.InferRequestedOutput(name, binary) for name in ("err_var", "h")],
        request_id="slot «7»",
        request_compression_algorithm=compression,
        response_compression_algorithm=compression,
    )
    np.testing.assert_allclose(reply.as_numpy("h")[1] @ [1, 1j], expected.h, atol=1e-4)
    np.testing.assert_allclose(reply.as_numpy("err_var"), [expected.err_var] * 2, rtol=1e-3)
    assert reply.get_response()["id"] == "slot «7»"
    assert reply.get_output("h")["datatype"] == datatype


def test_options_as_parameters(client, estimator, y):
    options = {"pilots": "dft", "snr_db": 10, "delta": 16}
    reply = client.infer(
        "default", [tensor("y", y)], "1", parameters=options, priority=1, timeout=10**6
    )
    np.testing.assert_allclose(
        reply.as_numpy("h") @ [1, 1j], estimator.estimate(y, **options).h, atol=1e-5
    )


def test_errors_reach_the_stock_client(client, y):
    for model, inputs, message in (
        ("best", [tensor("y", y)], "unknown model"),
        ("default", [tensor("y", y.real)], "last axis of 2"),
        ("default", [tensor("y", y)], "pilots is missing"),
        ("default", [tensor("y", y), tensor("x", [1])], "unknown option 'x'"),
    ):
        with pytest.raises(InferenceServerException, match=message):
            client.infer(model, inputs)
    with pytest.raises(InferenceServerException, match="unknown model"):
        client.get_model_metadata("best")
