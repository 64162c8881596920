"""Mistakes that hardly raise the residual's power, and still do harm."""

import numpy as np
import pytest

from beamscore.method.checks import residual
from beamscore.method.snapshot.pilots import from_matrix
from tests.support import db, dft, gaussian, qpsk


def covered(rng, n_tx, n_p):
    """Orthogonal pilots with some to spare."""
    return dft(n_p)[:n_tx] * qpsk(rng, n_p)


@pytest.mark.parametrize(("n_rx", "n_tx", "n_p"), [(64, 4, 8), (32, 1, 2), (16, 4, 40), (2, 2, 12)])
@pytest.mark.parametrize("spread_db", [0, 2], ids=["equal antennas", "unequal"])
def test_noise_has_no_structure(rng, n_rx, n_tx, n_p, spread_db):
    pilots = from_matrix(covered(rng, n_tx, n_p))
    h = gaussian(rng, 2000, n_rx, 1) * gaussian(rng, 2000, 1, n_tx)
    gains = 10 ** (spread_db / 20 * rng.standard_normal((2000, n_rx, 1)))
    y = gains * (h @ pilots.matrix + gaussian(rng, 2000, n_rx, n_p))
    assert residual.has_structure(residual.rotated(y, pilots)[0], pilots).mean() < 0.005


@pytest.mark.parametrize("scale", [1e-15, 1, 1e9])
@pytest.mark.parametrize("noise_var", [1, None])
@pytest.mark.parametrize("n_tx", [1, 4])
def test_conjugated_pilots_in_much_noise(estimator, channels, rng, n_tx, noise_var, scale):
    pilots = covered(rng, n_tx, 8)
    for h in channels[:8, :, :n_tx]:
        y = scale * (h @ pilots.conj() + gaussian(rng, 64, 8))
        result = estimator.estimate(y, pilots, noise_var and noise_var * scale**2)
        assert result.warning_codes == ["pilots_misfit"]


def test_a_small_frequency_offset(estimator, rng):
    pilots = covered(rng, 4, 8)
    for h in gaussian(rng, 8, 64, 4):
        noise = 0.1 * gaussian(rng, 64, 8)
        turned = h @ pilots * np.exp(0.03j * np.arange(8))
        assert estimator.estimate(turned + noise, pilots, 0.01).warning_codes == ["pilots_misfit"]
        assert estimator.estimate(h @ pilots + noise, pilots, 0.01).warnings == []


def test_an_interferer_below_the_noise_in_a_snapshot(estimator, channels, rng):
    pilots = covered(rng, 4, 8)
    for h in channels[:8, :, :4]:
        other = 0.6 * np.exp(3j * np.arange(64))[:, None] * dft(8)[5] * qpsk(rng, 8) * 8**0.5
        codes = estimator.estimate(
            h @ pilots + other + gaussian(rng, 64, 8), pilots, 1
        ).warning_codes
        assert codes in (["interference"], ["pilots_misfit"])


def test_a_noisy_antenna_in_a_rich_channel(estimator, rng):
    for _ in range(8):
        steering = np.exp(1j * np.outer(range(64), rng.uniform(-2, 2, 60)))
        h = steering @ gaussian(rng, 60, 16) / 60**0.5
        z = h + 0.1 * gaussian(rng, 64, 16)
        assert estimator.estimate(z, "identity", 0.01).warnings == []
        z[9] += 3 * qpsk(rng, 16)
        result = estimator.estimate(z, "identity", 0.01)
        assert result.warning_codes == ["noisy_antenna"]
        assert db(result.h, h) < db(z, h) - 4


def test_a_noisy_antenna_under_one_plane_wave(estimator, channels, rng):
    for h in channels[:8, :, :1]:
        z = h + 0.1 * gaussian(rng, 64, 1)
        z[9] += 4 * qpsk(rng, 1)
        assert estimator.estimate(z, "identity", 0.01).warning_codes == ["noisy_antenna"]


def test_antennas_nearer_the_terminal_are_not_noisy(estimator, rng):
    gains = np.r_[np.full(10, 0.5), 1, 2.5, 3.5, 4.2, 4, 3.5][:, None]
    z = gains * qpsk(rng, 40, 16, 4) + 0.1 * gaussian(rng, 40, 16, 4)
    assert estimator.estimate(z, "identity", 0.01).warnings == []
