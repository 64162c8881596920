import os

import numpy as np
import onnx
import onnxruntime
import pytest
import threadpoolctl

from beamscore import Estimator, ModelError
from beamscore.runtime import catalog
from beamscore.runtime.cores import one_blas_thread, usable_cores
from beamscore.runtime.model import Model
from tests.support import gaussian

CUDA, CPU = "CUDAExecutionProvider", "CPUExecutionProvider"
HAS_CUDA = CUDA in onnxruntime.get_available_providers()


@pytest.fixture
def pretend_cuda(monkeypatch):
    """An onnxruntime that lists CUDA, computes on the CPU, and reports what the test chooses."""

    class Session(onnxruntime.InferenceSession):
        works = True
        convolves = True
        shapes = []  # noqa: RUF012

        def __init__(self, graph, options, providers):
            super().__init__(graph, options, [CPU])
            self.asked = [p if isinstance(p, str) else p[0] for p in providers]
            self.seen = set()
            self.shapes.append(self.seen)

        def get_providers(self):
            return self.asked if self.works else [CPU]

        def run(self, outputs, inputs):
            if CUDA in self.asked and not self.convolves:
                raise RuntimeError("libcudnn.so.9: cannot open shared object file")
            self.seen.add(next(iter(inputs.values())).shape)
            return super().run(outputs, inputs)

    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CUDA, CPU])
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)
    monkeypatch.setattr(onnxruntime, "InferenceSession", Session)
    return Session


@pytest.mark.skipif(HAS_CUDA, reason="CUDA is installed")
def test_cuda_without_the_provider_is_refused():
    with pytest.raises(ModelError, match=r"uninstall both.*install onnxruntime-gpu\[cuda,cudnn\]"):
        Estimator(device="cuda")


def test_a_silent_fall_back_is_refused_for_cuda_and_shown_for_auto(pretend_cuda):
    pretend_cuda.works = False
    with pytest.raises(ModelError, match="fell back to the CPU"):
        Estimator(device="cuda")
    assert Model(catalog.find(None), "auto").device == "cpu"


@pytest.mark.parametrize("model", ["default", "wideband"])
def test_cuda_without_cudnn_is_not_the_models_fault(pretend_cuda, model):
    pretend_cuda.convolves = False
    with pytest.raises(ModelError, match=r"cannot run on CUDA.*libcudnn.*\[cuda,cudnn\]"):
        Estimator(model, device="cuda")
    assert Model(catalog.find(model), "auto").device == "cpu"


def test_on_cuda_each_session_keeps_to_one_warm_shape(estimator, channels, pretend_cuda, rng):
    gpu = Estimator(device="auto")
    warm = [shapes.copy() for shapes in pretend_cuda.shapes]
    noise_var = np.geomspace(0.01, 1, 37)
    y = channels[:37] + noise_var[:, None, None] ** 0.5 * gaussian(rng, 37, 64, 16)
    on_gpu = gpu.estimate(y, "identity", noise_var, delta=16).h
    assert pretend_cuda.shapes == warm == [set(), *({(n, 8, 64, 16)} for n in (1, 8, 64, 512))]
    np.testing.assert_allclose(
        on_gpu, estimator.estimate(y, "identity", noise_var, delta=16).h, atol=1e-4
    )


@pytest.mark.skipif(not HAS_CUDA, reason="needs onnxruntime-gpu and a GPU")
@pytest.mark.parametrize("model", ["default", "paper"])
def test_a_real_gpu_gives_the_cpus_answer(channels, model):
    results = [Estimator(model, device=d).estimate(channels, "dft", 0.1).h for d in ("cuda", "cpu")]
    np.testing.assert_allclose(*results, atol=1e-3)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "250000 100000"}, 2),
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_cores_follow_the_quota(tmp_path, monkeypatch, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path) == cores


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": "4"}, r"mine\.onnx has model format version 4.*upgrade"),
        ({"format_version": ""}, "no beamscore format version"),
        ({"beamspace": '"wavelet"'}, "damaged metadata"),
    ],
)
def test_a_model_that_we_do_not_understand_is_refused(tmp_path, change, message):
    graph = onnx.load(catalog.find(None))
    onnx.helper.set_model_props(graph, {p.key: p.value for p in graph.metadata_props} | change)
    onnx.save(graph, tmp_path / "mine.onnx")
    with pytest.raises(ModelError, match=message):
        Estimator(tmp_path / "mine.onnx")


def test_the_callers_blas_threads_come_back(estimator, channels):
    def threads():
        return {
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, "blas"):
        with one_blas_thread():
            estimator.estimate(channels, "identity", 1.0)
            assert 1 in threads()
        assert threads() == {2}
