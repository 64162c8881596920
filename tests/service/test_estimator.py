import subprocess
import sys

import numpy as np
import onnxruntime
import pytest

from beamscore import Estimator, InputError, ModelError
from beamscore.runtime import catalog
from tests.support import db, dft, gaussian, qpsk


def observe(h, pilots, noise_var, rng):
    return h @ pilots + np.sqrt(noise_var) * gaussian(rng, *h.shape[:-1], pilots.shape[1])


def test_the_service_imports_no_training_code():
    code = "import sys, beamscore.cli, beamscore.server.app; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch", "beamscore_training", "scipy", "onnx", "h5py"} & set(loaded)


@pytest.mark.parametrize("delta", [1, 3, 16, None])
@pytest.mark.parametrize("snr_db", [-10, 12])
def test_paper_equals_the_formulas_run_on_its_file(channels, rng, delta, snr_db):
    noise_var = 10 ** (-snr_db / 10)
    y = observe(channels[0], dft(16), noise_var, rng)
    session = onnxruntime.InferenceSession(
        catalog.find("paper"), providers=["CPUExecutionProvider"]
    )
    sigma = np.r_[0, 0.01 * (10 ** (22 / 20) / 0.01) ** (np.arange(100) / 99)]
    k_hat = 1 + np.argmin(np.abs(noise_var - sigma[1:] ** 2))
    x, steps = dft(64) @ y @ dft(16).conj().T @ dft(16).T, range(k_hat, 0, -(delta or 100))
    for k in steps:
        planes = np.stack([x.real, x.imag])[None].astype(np.float32)
        real, imaginary = session.run(["eps"], {"x": planes, "k": np.array([k])})[0][0]
        following = sigma[max(k - (delta or 100), 0)]
        x = x - (sigma[k] ** 2 - following**2) / sigma[k] * (real + 1j * imaginary)

    result = Estimator("paper").estimate(y, "dft", noise_var, channel_power=1, delta=delta)
    assert (result.k_hat, result.steps) == (k_hat, len(steps))
    np.testing.assert_allclose(result.h, np.fft.ifft2(x, norm="ortho"), atol=1e-4)


@pytest.mark.parametrize(("snr_db", "gain_db"), [(-5, 13), (0, 10), (10, 6), (20, 3)])
def test_it_beats_least_squares_and_knows_its_error(estimator, channels, rng, snr_db, gain_db):
    noise_var = 10 ** (-snr_db / 10)
    result = estimator.estimate(observe(channels, dft(16), noise_var, rng), "dft", noise_var)
    assert db(result.h, channels) < -snr_db - gain_db
    assert 10 * np.log10(result.err_var.mean()) == pytest.approx(db(result.h, channels), abs=1)
    assert result.warnings == []


@pytest.mark.parametrize("given", ["noise_var", "snr_db", "nothing"])
def test_each_matrix_has_its_own_scale(estimator, channels, rng, given):
    y = observe(channels, dft(16), 0.3, rng)
    reference = db(estimator.estimate(y, "dft", 0.3, channel_power=1).h, channels)
    scale = np.geomspace(1e-12, 1e4, len(y))
    options = {"noise_var": 0.3 * scale**2, "snr_db": -10 * np.log10(0.3)}
    scaled = (y * scale[:, None, None]).astype(np.complex64)
    result = estimator.estimate(scaled, "dft", **{k: v for k, v in options.items() if k == given})
    assert db(result.h / scale[:, None, None], channels) == pytest.approx(reference, abs=0.2)
    np.testing.assert_allclose(np.median(result.noise_var / scale**2), 0.3, rtol=0.1)


def test_any_two_options_fix_the_scale(estimator, y):
    three = {"noise_var": 0.1, "channel_power": 2.0, "snr_db": 10 * np.log10(2 * 9 / 0.1)}
    reference = estimator.estimate(y, 3 * dft(16), **three)
    for left_out in three:
        result = estimator.estimate(y, 3 * dft(16), **three | {left_out: None})
        np.testing.assert_allclose(result.h, reference.h, atol=1e-5)
        assert (result.noise_var, result.snr_db) == pytest.approx((0.1, three["snr_db"]))


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 1), (1, 8), (7, 5), (64, 16), (256, 64)])
def test_never_worse_than_least_squares_on_rayleigh(estimator, rng, shape):
    h = gaussian(rng, max(8000 // np.prod(shape), 1), *shape)
    for snr_db in (-35, -10, 0, 5, 10, 20, 30, 40, 70, 160):
        z = observe(h, np.eye(shape[1]), 10 ** (-snr_db / 10), rng)
        estimate = estimator.estimate(z, "identity", 10 ** (-snr_db / 10)).h
        assert db(estimate, h) < db(z, h) + 0.2, snr_db


@pytest.mark.parametrize("model", ["default", "paper"])
def test_beyond_the_schedule(channels, rng, model):
    h, estimator = channels[:8], Estimator(model)
    for snr_db in (-60, -35, 45, 70):
        z = observe(h, np.eye(16), 10 ** (-snr_db / 10), rng)
        result = estimator.estimate(z, "identity", 10 ** (-snr_db / 10), channel_power=1)
        assert db(result.h, h) < min(db(z, h), 0) + 0.2
        assert np.all(result.k_hat == (100 if snr_db < 0 else 1))


@pytest.mark.parametrize("n_p", [16, 17, 24, 64])
@pytest.mark.parametrize("snr_db", [-5, 10, 25, 60])
def test_pilots_that_are_not_orthogonal(estimator, channels, rng, n_p, snr_db):
    pilots = 5 * qpsk(rng, 16, n_p)
    noise_var = 10 ** (-snr_db / 10) / np.mean(np.linalg.svd(pilots)[1] ** -2.0)
    for h, gain_db in (
        (channels[:16], 4 if snr_db <= 10 else -0.2),
        (gaussian(rng, 16, 64, 16), -0.2),
    ):
        y = observe(h, pilots, noise_var, rng)
        result = estimator.estimate(y, pilots, noise_var)
        assert db(result.h, h) < db(y @ np.linalg.pinv(pilots), h) - gain_db
        if snr_db >= 10:
            assert 10 * np.log10(result.err_var.mean()) == pytest.approx(db(result.h, h), abs=1.5)
            assert np.median(result.snr_db) == pytest.approx(snr_db, abs=0.5)


@pytest.mark.parametrize("model", ["default", "paper"])
@pytest.mark.parametrize("options", [{}, {"noise_var": 1.0}, {"snr_db": 3}, {"channel_power": 1}])
def test_zeros_give_zeros(rng, model, options):
    estimator = Estimator(model)
    for pilots in (dft(4), qpsk(rng, 4, 7)):
        result = estimator.estimate(np.zeros((16, pilots.shape[1]), complex), pilots, **options)
        assert not result.h.any()
        assert np.isfinite([result.noise_var, result.snr_db, result.err_var]).all()


@pytest.mark.parametrize("delta", [None, 16])
def test_a_batch_is_its_matrices_one_by_one(channels, rng, delta):
    noise_var = np.geomspace(1e-3, 10, 40).reshape(5, 8)
    y = observe(channels[:40].reshape(5, 8, 64, 16), dft(16), noise_var[..., None, None], rng)
    estimator = Estimator(threads=2)
    batch = estimator.estimate(y, "dft", noise_var, delta=delta)
    for index in np.ndindex(5, 8):
        one = estimator.estimate(y[index], "dft", noise_var[index], delta=delta)
        np.testing.assert_allclose(batch.h[index], one.h, atol=1e-3)
        assert (batch.k_hat[index], batch.steps[index]) == (one.k_hat, one.steps)
    stages = sum(batch.latency_ms.values()) - batch.latency_ms["total"]
    assert 0 < stages <= batch.latency_ms["total"]


@pytest.mark.parametrize("delta", [None, 32])
def test_a_long_batch_is_its_short_ones_on_any_number_of_cores(channels, rng, delta):
    noise_var = np.geomspace(1e-3, 10, 150)
    y = observe(np.resize(channels, (150, 64, 16)), dft(16), noise_var[:, None, None], rng)
    alone, shared = Estimator(threads=1), Estimator(threads=2)
    one, two = (each.estimate(y, "dft", noise_var, delta=delta) for each in (alone, shared))
    np.testing.assert_array_equal(one.h, two.h)
    for part in np.split(np.arange(150), 10):
        short = alone.estimate(y[part], "dft", noise_var[part], delta=delta)
        np.testing.assert_allclose(one.h[part], short.h, atol=1e-4)
        np.testing.assert_allclose(one.err_var[part], short.err_var, rtol=1e-4)


def test_a_downlink_is_the_uplink_transposed(estimator, y):
    down, up = (estimator.estimate(z, "identity", 0.1).h for z in (y.T, y))
    np.testing.assert_allclose(down.T, up, atol=1e-4)


def test_the_input_is_left_alone_and_its_precision_kept(estimator, y):
    for dtype in (">c8", "<c8", "<c16"):
        given = np.asfortranarray(y, dtype)
        assert estimator.estimate(given, "dft", 0.1).h.itemsize == given.itemsize
        np.testing.assert_array_equal(given, y)


@pytest.mark.parametrize(
    "options", [{"noise_var": 10.0}, {"noise_var": 1e-9, "channel_power": 1e-8}]
)
def test_a_scale_that_y_contradicts_is_reported(estimator, y, options):
    assert "contradicts" in estimator.estimate(y, "dft", **options).warnings[0]


def test_a_wrong_model_is_named(estimator, y):
    with pytest.raises(ModelError, match=r"unknown model 'best'.*default, paper"):
        Estimator("best")
    with pytest.raises(InputError, match=r"Estimator\('paper'\)"):
        estimator.estimate(y, "dft", model="paper")


def test_a_known_channel_power_helps_and_a_mean_one_does_little_harm(estimator, channels, rng):
    unit = channels / np.sqrt(np.mean(np.abs(channels) ** 2, (1, 2), keepdims=True))
    for h, least_gain in ((unit, 0.05), (unit * rng.uniform(0.4, 1.5, (64, 1, 1)), -0.1)):
        z = h + 5 * gaussian(rng, *h.shape)
        plain, told = (estimator.estimate(z, "identity", 25, channel_power=p) for p in (None, 1))
        assert db(plain.h, h) - db(told.h, h) > least_gain


def test_y_may_begin_at_any_byte(estimator, y, expected):
    shifted = np.frombuffer(b"." + y.tobytes(), y.dtype, offset=1).reshape(y.shape)
    np.testing.assert_array_equal(estimator.estimate(shifted, "dft", 0.1).h, expected.h)
