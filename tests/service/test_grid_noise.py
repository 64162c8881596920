"""What a grid's delays say of its noise and its pilots, where few of them are empty."""

import numpy as np
import pytest

from tests import grids
from tests.grids import channel, paths, receive
from tests.support import db, gaussian, qpsk


def interferer(rng, y, variance):
    """From near endfire, where no path comes from."""
    direction = np.exp(3.1j * np.arange(len(y)))[:, None, None]
    return direction * variance**0.5 * gaussian(rng, *y.shape[1:])


@pytest.mark.parametrize("noise_var", [1, 0.1, None])
@pytest.mark.parametrize("count", [1, 8], ids=["one direction", "several"])
@pytest.mark.parametrize("name", ["dmrs", "staggered", "wifi"])
def test_wrong_pilots_are_no_long_channel(estimator, rng, name, count, noise_var):
    pilots = grids.PATTERNS[name]
    for _ in range(4):
        h = channel(rng, 32, pilots.shape, *paths(rng, count))
        h /= np.mean(np.abs(h) ** 2) ** 0.5
        y = receive(rng, h, pilots * qpsk(rng, *pilots.shape[1:]), noise_var or 1)
        codes = estimator.estimate_grid(y, pilots, noise_var).warning_codes
        assert "pilots_misfit" in codes or (noise_var is None and codes == ["noise_uncertain"])


def test_pilots_on_the_wrong_comb_meet_no_signal(estimator, rng):
    pilots = grids.dmrs(2, 624)
    for _ in range(4):
        h = channel(rng, 16, pilots.shape, *paths(rng))
        y = receive(rng, h, np.roll(pilots, 1, 2), 0.1)
        assert estimator.estimate_grid(y, pilots, 0.1).warning_codes == ["no_signal"]
        assert estimator.estimate_grid(receive(rng, h, pilots, 50), pilots, 50).warnings == []


@pytest.mark.parametrize("noise_var", [0.01, None])
@pytest.mark.parametrize("n_sc", [72, 180])
def test_interferers_and_noisy_antennas_on_sparse_pilots(estimator, rng, n_sc, noise_var):
    pilots = grids.staggered(n_sc)
    for _ in range(3):
        h = channel(rng, 16, pilots.shape, *paths(rng))
        y = receive(rng, h, pilots, 0.01)
        result = estimator.estimate_grid(y + interferer(rng, y, 0.1), pilots, noise_var)
        assert result.warning_codes == ["interference"]
        # Left in, it would cost 10 dB.
        assert db(result.h, h) < db(estimator.estimate_grid(y, pilots, 0.01).h, h) + 7
        y[5] += 3 * gaussian(rng, 14, n_sc)
        assert estimator.estimate_grid(y, pilots, noise_var).warning_codes == ["noisy_antenna"]


@pytest.mark.parametrize("reaches", [300, 288], ids=["both", "the wide one alone"])
def test_a_narrow_user_learns_an_interferer_from_a_wide_one(estimator, rng, reaches):
    wide = np.arange(300) < 288
    pilots = grids.dmrs(1, 300, (2, 11), 14) * np.array([wide, ~wide])[:, None]
    h = channel(rng, 32, pilots.shape, *paths(rng))
    y = receive(rng, h, pilots, 0.01)
    more = interferer(rng, y, 3) * (np.arange(300) < reaches)
    clean, result = (estimator.estimate_grid(g, pilots, 0.01) for g in (y, y + more))
    assert result.warning_codes == ["interference"]
    narrow = np.s_[:, 1, :, 288:]
    allowed = 4 if reaches == 300 else 0.01
    assert db(result.h[narrow], h[narrow]) < db(clean.h[narrow], h[narrow]) + allowed


@pytest.mark.parametrize("noise_var", [0.01, 0.001])
def test_the_sidelobes_of_a_hole_are_neither_noise_nor_an_interferer(estimator, rng, noise_var):
    pilots = grids.PATTERNS["a hole"]
    sent = pilots.any((0, 1))
    for count in range(2, 22, 2):
        h = channel(rng, 64, pilots.shape, *paths(rng, count, 0.008))
        result = estimator.estimate_grid(receive(rng, h, pilots, noise_var), pilots, noise_var)
        assert result.warnings == []
        assert np.mean(np.abs(result.h - h)[..., sent] ** 2) < noise_var / 4


def test_a_long_channel_on_few_blocks_is_not_noise(estimator, rng):
    pilots, delay = grids.dmrs(2, 48), np.linspace(0, 0.14, 12)
    power = np.r_[1, np.full(11, 0.02)]
    for _ in range(12):
        h = channel(rng, 2, pilots.shape, delay, power)
        result = estimator.estimate_grid(receive(rng, h, pilots, 0.003), pilots, 0.003)
        assert (result.warnings, result.noise_var) == ([], pytest.approx(0.003))


@pytest.mark.parametrize(("n_sc", "share", "noise_var"), [(624, 0.5, 1), (48, 0.25, 0.01)])
def test_too_little_noise_is_noticed_every_time(estimator, rng, n_sc, share, noise_var):
    pilots = grids.dmrs(2, n_sc)
    for _ in range(30):
        y = receive(rng, channel(rng, 16, pilots.shape, *paths(rng)), pilots, noise_var)
        result = estimator.estimate_grid(y, pilots, share * noise_var)
        assert result.warning_codes == ["noise_higher"]
        assert result.noise_var == pytest.approx(noise_var, rel=0.45)


@pytest.mark.parametrize(("n_rx", "n_sc", "variance"), [(16, 48, 1), (3, 2000, 0.3)])
def test_an_interferer_is_suppressed_on_few_blocks_or_few_antennas(
    estimator, rng, n_rx, n_sc, variance
):
    pilots, suppressed = grids.dmrs(2, n_sc), 0
    for _ in range(20):
        y = receive(rng, channel(rng, n_rx, pilots.shape, *paths(rng)), pilots, 0.1)
        codes = estimator.estimate_grid(y + interferer(rng, y, variance), pilots, 0.1).warning_codes
        assert codes
        suppressed += codes == ["interference"]
    assert suppressed >= 17


def test_an_interferer_below_the_noise_on_a_grid(estimator, rng):
    pilots = grids.dmrs(2, 624)
    for _ in range(4):
        h = channel(rng, 64, pilots.shape, *paths(rng, 2))
        y = receive(rng, h, pilots, 1)
        other = interferer(rng, y, 0.25)
        clean, result = (estimator.estimate_grid(g, pilots, 1) for g in (y, y + other))
        assert result.warning_codes == ["interference"]
        assert db(result.h, h) < db(clean.h, h) + 1


def through_a_prefix(rng, pilots, prefix, taps, n_rx):
    """OFDM in the time domain, with data round the pilots, over a channel of so many samples."""
    n_sym, n_sc = pilots.shape[1:]
    sent = np.where(pilots.any(0), pilots, qpsk(rng, *pilots.shape))
    symbols = np.fft.ifft(np.fft.ifftshift(sent, 2), norm="ortho")
    stream = np.concatenate([symbols[..., n_sc - prefix :], symbols], 2).reshape(len(pilots), -1)
    power = np.exp(-3 * np.arange(taps) / taps)
    steering = np.exp(1j * np.outer(range(n_rx), rng.uniform(-2, 2, taps)))[:, None]
    response = steering * gaussian(rng, len(pilots), taps) * np.sqrt(power / power.sum())
    heard = [sum(map(np.convolve, stream, antenna))[: stream.shape[1]] for antenna in response]
    y = np.fft.fft(np.reshape(heard, (n_rx, n_sym, -1))[..., prefix:], norm="ortho")
    h = np.fft.fftshift(np.fft.fft(response, n_sc), 2)[:, :, None].repeat(n_sym, 2)
    return np.fft.fftshift(y, 2), h


@pytest.mark.parametrize("noise_var", [1e-2, 1e-4])
@pytest.mark.parametrize(
    ("n_rx", "n_tx", "taps"), [(8, 4, 6), (8, 2, 10), (8, 1, 14), (2, 1, 8), (1, 1, 6)]
)
def test_err_var_is_honest_under_too_short_a_prefix(estimator, rng, n_rx, n_tx, taps, noise_var):
    pilots, errors = grids.dmrs(n_tx, 72, (2, 11), 14), np.zeros(2)
    for _ in range(8):
        y, h = through_a_prefix(rng, pilots, 2, taps, n_rx)
        y += noise_var**0.5 * gaussian(rng, *y.shape)
        result = estimator.estimate_grid(y, pilots, noise_var)
        assert all("cyclic prefix" in text for text in result.warnings)
        errors += np.mean(np.abs(result.h - h) ** 2), result.err_var.mean()
    assert abs(10 * np.log10(errors[1] / errors[0])) < 3
