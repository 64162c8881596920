"""Requests that their data contradicts, as snapshots and as grids."""

import shutil
from typing import NamedTuple

import numpy as np
import pytest

from beamscore import Estimator
from beamscore.method.snapshot.shrinkage import shrink
from beamscore.runtime.notices import CODES
from tests import grids
from tests.support import ROOT, db, dft, gaussian, qpsk


class Link(NamedTuple):
    """y is the signal plus noise of variance 0.1, with its antennas on the second axis."""

    estimate: object
    h: np.ndarray
    pilots: np.ndarray
    signal: np.ndarray
    y: np.ndarray


@pytest.fixture(params=["square pilots", "spare pilots", "grid"])
def link(request, estimator, channels, rng):
    if request.param == "grid":
        pilots, estimate = grids.dmrs(2, 288), estimator.estimate_grid
        h = np.stack([grids.channel(rng, 64, pilots.shape, *grids.paths(rng)) for _ in range(3)])
        signal = (h * pilots).sum(2)
    else:
        spare, estimate = request.param == "spare pilots", estimator.estimate
        h, pilots = (channels[:8, :, :4], qpsk(rng, 4, 8) / 2) if spare else (channels[:8], dft(16))
        signal = h @ pilots
    return Link(estimate, h, pilots, signal, signal + 0.1**0.5 * gaussian(rng, *signal.shape))


with_residual = pytest.mark.parametrize("link", ["spare pilots", "grid"], indirect=True)


def honesty_db(result, h):
    return 10 * np.log10(np.mean(result.err_var) / np.mean(np.abs(result.h - h) ** 2))


def test_a_right_request_has_no_warning(link):
    result = link.estimate(link.y, link.pilots, 0.1)
    assert result.warnings == result.warning_codes == []


@pytest.mark.parametrize("factor", [2, 3])
def test_more_noise_than_given_is_reported_with_both_figures(link, rng, factor):
    y = link.signal + 2 * gaussian(rng, *link.y.shape)
    result = link.estimate(y, link.pilots, 4 / factor)
    assert result.warning_codes == ["noise_higher"]
    assert float(result.warnings[0].split()[2]) == pytest.approx(factor, rel=0.15)
    assert f"not {4 / factor:.3g}" in result.warnings[0]
    # A floor without spare pilots proves nothing, so the given figure stands.
    proven = link.pilots.shape != (16, 16)
    assert np.median(result.noise_var) == pytest.approx(4 if proven else 4 / factor, rel=0.1)


def test_less_noise_than_given_is_set_aside(link):
    right, result = (link.estimate(link.y, link.pilots, v) for v in (0.1, 0.1**0.5))
    assert result.warning_codes == ["noise_lower"]
    assert np.median(result.noise_var) == pytest.approx(0.1, rel=0.15)
    assert db(result.h, link.h) < db(right.h, link.h) + 0.2


def test_paper_warns_and_runs_as_told(y):
    result = Estimator("paper").estimate(y, "dft", 0.5, channel_power=1)
    assert (result.warning_codes, result.noise_var, result.k_hat) == (["noise_lower"], 0.5, 60)


def test_counts_of_a_converter_with_a_variance_in_volts(link):
    result = link.estimate(2048 * link.y, link.pilots, 0.1)
    text = result.warnings[result.warning_codes.index("snr_implausible")]
    assert int(text.split()[4]) == pytest.approx(77, abs=4)
    assert abs(honesty_db(result, 2048 * link.h)) < 4


def test_a_ratio_for_snr_db(estimator, y):
    assert "implied SNR is 100 dB" in estimator.estimate(y, "dft", snr_db=100).warnings[0]


@with_residual
def test_conjugated_pilots(link):
    result = link.estimate(link.y, link.pilots.conj(), 0.1)
    assert "pilots_misfit" in result.warning_codes
    assert honesty_db(result, link.h) > -8


@pytest.mark.parametrize("link", ["spare pilots"], indirect=True)
def test_a_phase_that_turns_from_pilot_to_pilot(link):
    result = link.estimate(link.y * np.exp(0.3j * np.arange(8)), link.pilots, 0.1)
    assert "pilots_misfit" in result.warning_codes
    assert "frequency offset" in " ".join(result.warnings)


@pytest.mark.parametrize(("n_tx", "n_p"), [(4, 8), (16, 24)])
@pytest.mark.parametrize("mistake", ["conjugate", "offset"])
def test_a_lone_matrix_with_a_mistake_in_its_pilots_blames_no_interferer(
    estimator, channels, rng, n_tx, n_p, mistake
):
    for h in channels[:8, :, :n_tx]:
        pilots = qpsk(rng, n_tx, n_p) / n_tx**0.5
        sent = pilots.conj() if mistake == "conjugate" else pilots * np.exp(0.15j * np.arange(n_p))
        result = estimator.estimate(h @ sent + 0.1 * gaussian(rng, 64, n_p), pilots, 0.01)
        assert result.warning_codes == ["pilots_misfit"]
        assert abs(honesty_db(result, h)) < 2


@pytest.mark.parametrize("n_rx", [4, 64])
def test_another_slots_pilots_do_not_pass_for_noise_on_a_grid(estimator, rng, n_rx):
    pilots = grids.dmrs(2, 624)
    for _ in range(8):
        h = grids.channel(rng, n_rx, pilots.shape, *grids.paths(rng, 3))
        y = grids.receive(rng, h, pilots * qpsk(rng, 1, 624), 0.1)
        result = estimator.estimate_grid(y, pilots)
        assert "pilots_misfit" in result.warning_codes
        assert abs(honesty_db(result, h)) < 6


def test_an_interferer_on_a_narrow_grid_is_not_silent(estimator, rng):
    pilots = grids.dmrs(2, 48)
    for angle in np.linspace(-3, 3, 12):
        y = grids.receive(rng, grids.channel(rng, 16, pilots.shape, *grids.paths(rng)), pilots, 0.1)
        y += np.exp(1j * angle * np.arange(16))[:, None, None] * gaussian(rng, 48)
        assert estimator.estimate_grid(y, pilots, 0.1).warnings


@pytest.mark.parametrize("noise_var", [0.1, None])
def test_clipping(link, noise_var):
    y = link.y.real.clip(-1, 1) + 1j * link.y.imag.clip(-1, 1)
    assert "clipped" in link.estimate(y, link.pilots, noise_var).warning_codes


def test_coarse_counts_are_not_clipped(link):
    counts = np.round(4 * link.y)
    assert link.estimate(counts, link.pilots, 1.6 + 1 / 6).warnings == []


@with_residual
@pytest.mark.parametrize("noise_var", [0.1, 1.1, None])
def test_an_interferer_is_suppressed(link, rng, noise_var):
    # No path comes from near endfire. What shares the interferer's direction is lost to anyone.
    direction = np.exp(3.1j * np.arange(64)).reshape(64, *[1] * (link.y.ndim - 2))
    y = link.y + direction * gaussian(rng, len(link.y), 1, *link.y.shape[2:])
    result = link.estimate(y, link.pilots, noise_var)
    assert result.warning_codes == ["interference"]
    clean = db(link.estimate(link.y, link.pilots, 0.1).h, link.h)
    # Four spare pilots show the direction less well than a grid's hundreds.
    assert db(result.h, link.h) < clean + (3.5 if link.pilots.ndim == 2 else 1)
    assert abs(honesty_db(result, link.h)) < 5


@pytest.mark.parametrize("variance", [10, 100])
def test_a_noisy_antenna_is_named_or_told(link, rng, variance):
    y, variances = link.y.copy(), np.full(64, 0.1)
    y[:, 5] += variance**0.5 * gaussian(rng, *y[:, 5].shape)
    variances[5] += variance
    found, told = (
        link.estimate(y, link.pilots, **k)
        for k in ({"noise_var": 0.1}, {"antenna_noise_var": variances})
    )
    assert (found.warning_codes, told.warning_codes) == (["noisy_antenna"], [])
    assert "antenna 5 " in found.warnings[0]
    zeroed = link.estimate(link.y, link.pilots, 0.1).h
    zeroed[:, 5] = 0
    assert max(db(found.h, link.h), db(told.h, link.h)) < db(zeroed, link.h) + 0.3


@pytest.mark.parametrize("spread_db", [0, 30])
def test_columns_that_are_separate_users(estimator, channels, rng, spread_db):
    turned = channels[:8, :, 0].T * np.exp(1j * np.outer(range(64), np.linspace(-2.7, 2.7, 8)))
    h = turned * np.geomspace(1, 10 ** (-spread_db / 20), 8)
    z = h + 0.1 * gaussian(rng, 6, 64, 8)
    together = estimator.estimate(z, "identity", 0.01).h
    alone = estimator.estimate(z.mT[..., None], "identity", 0.01).h[..., 0].mT
    for user in range(8):
        assert db(together[..., user], h[:, user]) < db(alone[..., user], h[:, user]) + 1


@pytest.mark.parametrize("shape", [(64, 1), (32, 4)])
def test_a_rich_channel_is_not_taken_for_noise_through_its_neighbours(estimator, rng, shape):
    directions = np.exp(1j * np.outer(range(shape[0]), [0.3, 0.45, 0.6, 1.9]))
    alike = gaussian(rng, 40, *shape) + 0.45 * directions @ gaussian(rng, 40, 4, shape[1])
    # White scatter of one power throughout cannot be told from a receiver's noise.
    assert estimator.estimate(alike, "identity").warnings
    h = alike * np.geomspace(0.5, 2, 40)[:, None, None]
    z = h + 0.1 * gaussian(rng, *h.shape)
    for matrix, estimate, true in zip(z, estimator.estimate(z, "identity").h, h, strict=True):
        alone = estimator.estimate(matrix, "identity")
        assert db(estimate, true) < db(alone.h, true) + 0.1
        assert alone.warnings


@pytest.mark.parametrize("shape", [(33, 5), (15, 64)])
def test_users_in_an_odd_number_on_an_uplink_or_a_downlink(estimator, rng, shape):
    users = np.exp(1j * np.outer(range(max(shape)), np.linspace(-2.7, 2.7, min(shape))))
    h = users * np.geomspace(1, 0.03, min(shape))
    h = h if shape[0] > shape[1] else h.T
    result = estimator.estimate(h + 0.01 * gaussian(rng, *shape), "identity", 1e-4)
    assert result.warnings == []
    assert np.mean(np.abs(result.h - h) ** 2) < 0.25e-4


def test_the_docs_list_every_code():
    page = (ROOT / "docs/warnings.md").read_text()
    assert [code for code in CODES if f"| `{code}` |" not in page] == []


@pytest.mark.parametrize("snr_db", [-10, 0, 10])
def test_unknown_phases_need_no_model_to_be_named(estimator, channels, rng, snr_db):
    h, noise_var = channels * qpsk(rng, 64, 64, 1) * qpsk(rng, 64, 1, 16), 10 ** (-snr_db / 10)
    z = h + noise_var**0.5 * gaussian(rng, *h.shape)
    assert db(estimator.estimate(z, "identity", noise_var).h, h) < db(shrink(z, noise_var), h) + 0.3


def test_polarisations_that_come_in_turn_are_interleaved(estimator, rng, tmp_path):
    def panel(columns):  # As Sionna numbers it: polarisation slowest, row fastest.
        turns = np.multiply.outer(rng.uniform(-3, 3, (16, 3)), np.arange(columns))
        plane = np.exp(1j * turns).repeat(4, 2) * np.tile(np.exp(0.3j * np.arange(4)), columns)
        return np.concatenate([plane * gaussian(rng, 16, 3, 1) for _ in range(2)], 2)

    h = panel(8).mT @ panel(2) / 3**0.5
    z = h + gaussian(rng, *h.shape)
    rows, columns = (np.arange(n).reshape(2, -1).T.ravel() for n in (64, 16))
    plain = Estimator(shutil.copy(ROOT / "models/default.onnx", tmp_path))  # A copy runs as told.
    best = db(plain.estimate(z[:, rows][..., columns], "identity", 1).h, h[:, rows][..., columns])
    ours, as_given = (db(e.estimate(z, "identity", 1).h, h) for e in (estimator, plain))
    assert as_given - ours > 0.5 * (as_given - best) > 0.15


def test_a_noisy_antenna_with_one_transmit_antenna(estimator, channels, rng):
    h = channels[:8, :, :1]
    z = h + 0.1**0.5 * gaussian(rng, *h.shape)
    z[:, 5] += 10 * qpsk(rng, 8, 1)
    result = estimator.estimate(z, "identity", 0.1)
    assert result.warning_codes == ["noisy_antenna"]
    assert db(result.h, h) < -12


def test_unknown_phases_and_unknown_faint_noise_lose_nothing(estimator, channels, rng):
    h = channels[:8] * qpsk(rng, 8, 64, 1) * qpsk(rng, 8, 1, 16)
    z = h + 0.1 * gaussian(rng, *h.shape)
    result = estimator.estimate(z, "identity")
    assert result.warnings
    assert db(result.h, h) < db(z, h) + 0.3
