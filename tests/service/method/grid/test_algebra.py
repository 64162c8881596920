"""The fast operators against matrices written out from their definitions."""

import numpy as np
import pytest
import scipy.integrate
import scipy.special

from beamscore.method.grid import memory
from beamscore.method.grid.denoise import solver
from beamscore.method.grid.denoise.arrays import panel_basis
from beamscore.method.grid.explain import bank, likelihood, looks, noise, posterior, priors, steps
from beamscore.method.grid.explain.likelihood import OUTLINE
from beamscore.method.grid.explain.weigh import weigh
from beamscore.method.grid.layout import scrambling, tiles
from beamscore.method.grid.layout.pattern import analyse
from tests import grids
from tests.support import db, dft, gaussian, qpsk

SMALL = {
    "cover code": grids.dmrs(2, 24, (2, 11), 14),
    "staggered": grids.staggered(48)[:1],
    "not orthogonal": qpsk(np.random.default_rng(4), 2, 1, 30),
}


def pattern_of(pilots):
    symbols = np.flatnonzero(pilots.any((0, 2)))
    return analyse(pilots[:, symbols], symbols, pilots.shape[1])


def observed(rng, pattern, n_rx=3):
    h = grids.channel(rng, n_rx, (len(pattern.pilots), 1, len(pattern.weights)), *grids.paths(rng))
    y = grids.receive(rng, h, pattern.pilots, 0.05) * pattern.pilots.any(0)
    return (y[None] / np.linalg.norm(y) * (n_rx * pattern.elements) ** 0.5).astype(np.complex64)


def correlation(profile, onset, lags):
    """By quadrature, from the profile as docs/method.md defines it."""
    if profile.length == 1:
        return (lags == 0) + 0j
    total, late = 0, np.linspace(0, 1, 2001)
    for start, span, share in (
        (onset, profile.head, 1 - profile.tail),
        (onset - profile.lead, profile.length, profile.tail),
    ):
        waves = np.exp(-2j * np.pi * np.multiply.outer(lags, start + span * late))
        power = 10 ** (-1.5 * late)
        total += share * scipy.integrate.simpson(waves * power) / scipy.integrate.simpson(power)
    return total


def written_out(pattern, profile, onset, spread):
    """The covariance of the channel [ports, rows, positions] with the elements, and theirs."""
    rows, columns = np.nonzero(pattern.pilots.any(0))
    count, apart = len(pattern.weights), pattern.symbols[:, None] - pattern.symbols[rows]
    by_lag = correlation(profile, onset, np.arange(-count, count + 1))
    in_time = apart == 0 if np.isinf(spread) else scipy.special.j0(2 * np.pi * spread * apart)
    prior = in_time[:, None] * by_lag[np.arange(count)[:, None] - columns + count]
    sent = pattern.pilots[:, rows, columns].astype(complex)
    return prior * sent.conj()[:, None, None], prior[rows, columns] * (sent.T @ sent.conj())


def log_likelihood(y, covariance):
    quadratic = np.vdot(y.T, np.linalg.solve(covariance, y.T)).real
    return -quadratic - len(y) * np.linalg.slogdet(covariance)[1]


@pytest.mark.parametrize("n_rx", [2, 90], ids=["few looks", "many"])
@pytest.mark.parametrize("name", SMALL)
def test_a_likelihood_is_the_gaussian_density(rng, name, n_rx):
    pattern = pattern_of(SMALL[name])
    tiling, y = pattern.tiling, observed(rng, pattern, n_rx)
    family = priors.family(pattern.window, tiling.width)
    tried = likelihood.tried(tiling, n_rx, (family.profiles, (0.01,)), family.owner, family.onsets)
    fit = likelihood.fit(
        [looks.gather(y, one, 1) for one in tiling.weighed], np.array([0.002]), tried
    )
    for timing, snr in (5, 21), (-2, 9), (-1, 15):
        profile, onset = family.profiles[family.owner[timing]], family.onsets[timing] + 0.002
        covariance = written_out(pattern, profile, onset, 0.01)[1]
        covariance = priors.SNRS[snr] * covariance + np.eye(len(covariance))
        expected = log_likelihood(y[0][:, pattern.pilots.any(0)], covariance)
        found = tried.prior(np.zeros(1))[timing, snr] - fit.left[0, timing, snr]
        assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("n_rx", [3, 50], ids=["many draws", "one"])
@pytest.mark.parametrize("name", SMALL)
def test_the_posterior_is_the_mean_of_the_draws_lmmse_estimates(rng, name, n_rx):
    pattern = pattern_of(SMALL[name])
    y, family = observed(rng, pattern, n_rx), priors.family(pattern.window, pattern.tiling.width)
    weighed, answers = weigh(y, pattern, pattern.tiling, np.full(1, np.nan)), []
    draws, centred = weighed.draws, y[0] * np.exp(2j * np.pi * weighed.centre * pattern.positions)
    for i, onset, snr in zip(
        *(field[0] for field in (draws.profile, draws.onset, draws.snr)), strict=True
    ):
        cross, covariance = written_out(pattern, family.profiles[i], onset, weighed.spread[0])
        covariance += np.eye(len(covariance)) / snr
        answers.append(cross @ np.linalg.solve(covariance, centred[:, pattern.pilots.any(0)].T))
    expected = np.moveaxis(np.mean(answers, 0), 3, 0)
    found = posterior.mean(y, pattern, pattern.tiling, weighed)
    assert db(found.h[0], expected) < -60
    assert db(found.residual[0], centred - (expected * pattern.pilots).sum(1)) < -40


def test_the_odds_of_steps_are_those_of_the_covariance_cut_there(rng):
    pattern = pattern_of(SMALL["cover code"])
    y, family = observed(rng, pattern), priors.family(pattern.window, pattern.tiling.width)
    weighed = weigh(y, pattern, pattern.tiling, np.full(1, np.nan), 1)
    (entry, _, onset, snr, *_), spread = (field[0] for field in weighed.draws), weighed.spread[0]
    timing, at = np.flatnonzero(family.owner == entry[0])[1], pattern.pilots.any(0)
    values, later = y[0][:, at], np.nonzero(at)[1] >= 11

    def covariance(onset, snr):
        return snr * written_out(pattern, family.profiles[entry[0]], onset, spread)[1] + np.eye(
            at.sum()
        )

    whole = covariance(family.onsets[timing] + 0.01, priors.SNRS[OUTLINE - 1])
    noise = np.vdot(values.T, np.linalg.solve(whole, values.T)).real / values.size
    (kinds,), explanation = (
        posterior.filters(pattern, pattern.tiling, weighed),
        timing * len(priors.SNRS) + OUTLINE - 1,
    )
    under = steps.outline(pattern.tiling, pattern.window, explanation, spread)
    cut = whole * (later[:, None] == later)
    odds = log_likelihood(values, noise * cut) - log_likelihood(values, noise * whole)
    assert steps.jumps(y[0], 0.01, kinds, under)[11] == pytest.approx(odds, rel=0.01)
    inverse = np.linalg.inv(covariance(onset[0], snr[0]))
    cross = np.vdot((values * ~later).T, inverse @ (values * later).T)
    assert steps.crosses(y[0], onset[0], kinds, entry[0], snr[0])[11] == pytest.approx(cross, 0.01)


@pytest.mark.parametrize("jumps", [(), (50, 51, 170)])
@pytest.mark.parametrize("name", ["dmrs", "twelve ports", "staggered", "at random", "guards"])
def test_tiles_speak_for_every_pilot_once_and_span_no_jump(name, jumps):
    pattern = pattern_of(grids.PATTERNS[name])
    tiling, at = tiles.cut(pattern.pilots, pattern.symbols, jumps), pattern.pilots.any(0)
    spoken = np.zeros(at.size, int)
    for own in tiling.tiles:
        (_, start, stop, fresh), places = own.spans.T[..., None], own.elements % at.shape[1]
        np.add.at(
            spoken, own.elements, (start <= places) & (places < stop) & (own.kind.row >= fresh)
        )
        sent = pattern.pilots.reshape(-1, at.size)[own.ports[..., None], own.elements[:, None]]
        np.testing.assert_allclose(own.mixing @ own.kind.sent, sent, atol=1e-4)
        bundles = np.searchsorted(jumps, own.elements % at.shape[1], "right")
        assert not np.ptp(bundles, 1).any()
    np.testing.assert_array_equal(spoken, at.ravel())


@pytest.mark.parametrize(("jumps", "spurs"), [((20,), ()), ((), (100,))])
def test_a_quirks_place_costs_no_tables_of_the_whole_band(jumps, spurs):
    pattern = pattern_of(grids.dmrs(1, 192, (3, 10), 14))
    assert pattern.tiling.number == 1
    assert max(len(own.kind.row) for own in pattern.variant(jumps, spurs).tiles) <= tiles.BETWEEN


def test_a_bound_that_the_noise_barely_breaks_barely_moves_it():
    def observed(most):
        figures = 1.0, 0.05, 0.9, 1.0, 2.0, 0.0, 100.0, 0.0
        return noise.level(np.nan, [most / 12, most] * 2, figures).observed

    assert [observed(1.01), observed(0.99)] == pytest.approx([1, 1], abs=0.05)
    assert observed(0.12) == pytest.approx(0.01)


@pytest.mark.parametrize("spread", [0, 0.02, priors.ANEW])
@pytest.mark.parametrize("name", ["slot", "four bursts", "twelve ports", "staggered"])
def test_a_banks_eigenvectors_give_back_the_covariance(name, spread):
    profile = priors.Profile(0.02, 0.1, 0.02)
    for own in pattern_of(grids.PATTERNS[name]).tiling.tiles:
        vectors, values = bank.bank_of(own.kind, (profile,), (spread,)).unpacked(0)
        expected = bank.covariance(own.kind, profile, spread)
        assert db((vectors.conj() * values) @ vectors.T, expected) < -80


def test_the_correlation_over_time_is_bessels_function():
    spreads, lags = np.array([0, 1e-4, 0.01, 0.2]), np.arange(-9, 4000)
    expected = scipy.special.j0(2 * np.pi * np.outer(spreads, lags))
    np.testing.assert_allclose(priors.jakes(spreads, lags), expected, atol=1e-9)


def test_scramblings_share_one_pattern(rng):
    pilots = 0.3 * grids.dmrs(4, 96) * np.exp(2j * np.pi * rng.random((5, 1, 1, 96)))
    patterns, undo = scrambling.split(pilots.astype(np.complex64))
    assert len({pattern.tobytes() for pattern in patterns}) == 1
    assert db(patterns, pilots * undo) < -90


@pytest.mark.parametrize(("n_sc", "count"), [(240, 90), (2000, 900)], ids=["direct", "by FFTs"])
def test_the_solver_against_a_direct_solution_for_shifted_paths(rng, n_sc, count, monkeypatch):
    monkeypatch.setattr(solver, "_TOLERANCE", 1e-9)
    pattern, delays = pattern_of(grids.dmrs(1, n_sc)), np.arange(count)[None] - 9
    delays[:, count // 2 :] += 5
    shift = rng.uniform(-1, 1, delays.shape).astype(np.float32)
    shift[:, np.r_[-3:3, count // 2 - 3 : count // 2 + 3]] = 0  # They lack neighbours.
    variance = rng.lognormal(0, 2, (1, 2, count)).astype(np.float32)
    on_delays, paths = (
        np.exp(-2j * np.pi * np.outer(pattern.positions, at) / pattern.n_fft)
        * np.sqrt(pattern.shares)[:, None]
        for at in (delays, delays + shift)
    )
    y = (gaussian(rng, 1, 2, count) * variance**0.5) @ paths.T + gaussian(rng, len(paths))
    b = (y @ on_delays.conj()).astype(np.complex64)
    found = solver.solve(pattern.kernel, delays, shift, variance, b).mean
    gram = (paths.conj().T @ paths).real + np.diag(1 / variance[0, 1])
    expected = np.linalg.solve(gram, (y[0, 1] @ paths.conj()).view(float).reshape(-1, 2)) @ [1, 1j]
    assert db(on_delays @ found[0, 1], paths @ expected) < -35


def test_tables_stay_within_their_budget(estimator, rng, monkeypatch):
    pilots = grids.dmrs(2, 60, (2, 11), 14)
    y = grids.receive(rng, grids.channel(rng, 2, pilots.shape, *grids.paths(rng)), pilots, 0.1)
    monkeypatch.setattr(memory, "STORE", memory.Store())
    expected, needed = estimator.estimate_grid(y, pilots).h, memory.STORE.used
    monkeypatch.setattr(memory, "STORE", memory.Store(budget=needed // 8))
    np.testing.assert_array_equal(estimator.estimate_grid(y, pilots).h, expected)
    assert memory.STORE.used < needed / 2


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 0, 1)])
def test_a_panel_is_found_in_any_port_order(rng, order):
    along = dft(8)[rng.integers(8, size=60)]
    others = gaussian(rng, 2, 1, 1, 60) * np.exp(0.4j * np.arange(4))[:, None]
    z = (30 * others * along.T[:, None]).transpose(*order, 3).reshape(64, 60)
    basis = panel_basis((z + gaussian(rng, 64, 60)).astype("F"))
    np.testing.assert_allclose(basis.matrix @ basis.matrix.conj().T, np.eye(64), atol=1e-5)
    power = np.abs(basis.matrix @ z) ** 2
    assert np.mean(np.sort(power, 0)[-2:].sum(0) / power.sum(0)) > 0.8  # Two polarisations.
