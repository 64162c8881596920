"""Pilots that do not fill one band alike: users on their own subcarriers, hops, tracking pilots."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamscore import InputError
from tests import grids
from tests.grids import channel, dense_lmmse, paths, receive
from tests.support import db, gaussian, qpsk


def scheduled(*users, n_sc=240):
    """Pilots, and where the channel matters, for users as (DMRS port, [(symbols, from, to)])."""
    pilots = np.zeros((len(users), 14, n_sc), np.complex64)
    wanted = np.zeros(pilots.shape, bool)
    for t, (port, stretches) in enumerate(users):
        for symbols, start, stop in stretches:
            pilots[t, :, start:stop] += grids.dmrs(4, n_sc, symbols, 14)[port, :, start:stop]
            wanted[t, :, start:stop] = True
    return pilots, wanted


def with_tones(pilots, symbols, gap, ports=(0,)):
    pilots = pilots.copy()
    for t in ports:
        pilots[t, symbols, t::gap] = 1
    return pilots


TWO = (2, 11)
PREAMBLE = with_tones(grids.with_zeros(np.ones((1, 8, 240), "F"), np.s_[:, 1:]), np.s_[1:], 6)
SCHEDULES = {
    "side by side": scheduled((0, [(TWO, 0, 36)]), (0, [(TWO, 36, 192)]), (2, [(TWO, 192, 240)])),
    "nested, on two combs": scheduled((0, [(TWO, 0, 240)]), (2, [(TWO, 48, 120)])),
    "nested, on one comb": scheduled((0, [(TWO, 0, 240)]), (1, [(TWO, 0, 48)])),
    "overlapping": scheduled((0, [(TWO, 0, 168)]), (1, [(TWO, 72, 240)])),
    "neighbouring hops": scheduled((0, [((2,), 0, 120), ((9,), 120, 240)])),
    "quick hops": scheduled((0, [((5, 6), 0, 120), ((7, 8), 120, 240)])),
    "far clusters": scheduled((0, [(TWO, 0, 48), (TWO, 192, 240)])),
    "a preamble, then a comb": (PREAMBLE, np.ones(PREAMBLE.shape, bool)),
}
TRACKING = {
    "wifi": grids.wifi(1),
    "one burst": with_tones(grids.dmrs(1, 240, (2,), 14), np.s_[3:], 24),
    "two ports": with_tones(grids.dmrs(2, 240, (2,), 14), np.s_[4::2], 24, (0, 1)),
}


def lmmse_by_stretch(y, pilots, *prior):
    """The slow reference, on each stretch of resource blocks that have the same pilots."""
    blocks = pilots.reshape(*pilots.shape[:2], -1, 12).any(3)
    cuts = 12 * (1 + np.flatnonzero(np.diff(blocks).any((0, 1))))
    stretches = zip(np.split(y, cuts, 2), np.split(pilots, cuts, 2), strict=True)
    return np.concatenate([dense_lmmse(*stretch, *prior) for stretch in stretches], 3)


@pytest.mark.parametrize(("noise_var", "behind"), [(1, 1), (0.03, 3)])  # As on a full band.
@pytest.mark.parametrize("name", SCHEDULES)
def test_a_schedule_comes_near_the_genie(estimator, rng, name, noise_var, behind):
    (pilots, wanted), errors = SCHEDULES[name], np.zeros(4)
    for _ in range(3):
        delay, power = paths(rng)
        h = channel(rng, 16, pilots.shape, delay, power)
        y = receive(rng, h, pilots, noise_var)
        told, blind = (estimator.estimate_grid(y, pilots, v) for v in (noise_var, None))
        assert told.warnings == blind.warnings == []
        assert told.noise_var == pytest.approx(noise_var)
        estimates = told.h, blind.h, lmmse_by_stretch(y, pilots, delay, power, noise_var)
        errors += [
            *(np.mean(np.abs(e - h)[:, wanted] ** 2) for e in estimates),
            told.err_var[:, wanted].mean(),
        ]
    ours, unknown_noise, genie, expected = 10 * np.log10(errors)
    assert ours < genie + behind
    assert unknown_noise < ours + 0.3
    assert expected == pytest.approx(ours, abs=2)


def test_users_side_by_side_get_what_each_would_alone(estimator, rng):
    pilots, wanted = SCHEDULES["side by side"]
    h = channel(rng, 8, pilots.shape, *paths(rng)) * np.array([30, 1, 0.3])[:, None, None]
    y = receive(rng, h, pilots, 0.01)
    together = estimator.estimate_grid(y, pilots, 0.01)
    for t in range(3):
        alone = estimator.estimate_grid(y, pilots[t, None], 0.01)
        np.testing.assert_allclose(together.h[:, t], alone.h[:, 0], atol=1e-4)
    far = together.err_var[0, 0, :, 120:].mean()
    assert far == pytest.approx(np.mean(np.abs(h[:, 0, wanted[0]]) ** 2), rel=0.2)


def test_one_users_wrong_pilots_are_noticed(estimator, rng):
    pilots = SCHEDULES["side by side"][0]
    y = receive(rng, channel(rng, 8, pilots.shape, *paths(rng)), pilots, 0.01)
    wrong = np.concatenate([pilots[:2], pilots[2:].conj()])
    for noise_var in (0.01, None):
        assert "pilots_misfit" in estimator.estimate_grid(y, wrong, noise_var).warning_codes


@pytest.mark.parametrize("offset", [0.002, -0.02, 0.11])
@pytest.mark.parametrize("name", TRACKING)
def test_tracking_pilots_follow_a_frequency_offset(estimator, rng, name, offset):
    pilots, sent = TRACKING[name], TRACKING[name].any((0, 1))
    h = channel(rng, 8, pilots.shape, *paths(rng))
    y, turn = receive(rng, h, pilots, 0.01), np.exp(2j * np.pi * offset * np.c_[: pilots.shape[1]])
    still, turned = (estimator.estimate_grid(g, pilots, 0.01) for g in (y, y * turn))
    assert turned.warnings == []
    assert db(turned.h[..., sent], (h * turn)[..., sent]) < db(still.h[..., sent], h[..., sent]) + 1
    assert db(still.h[..., sent], h[..., sent]) < -26


@pytest.mark.parametrize("noise_var", [0.01, None])
@pytest.mark.parametrize("mistake", ["no polarity", "one sign", "another sequence"])
@pytest.mark.parametrize("name", TRACKING)
def test_wrong_tracking_pilots_are_reported_and_not_followed(
    estimator, rng, name, mistake, noise_var
):
    pilots, sent = TRACKING[name], TRACKING[name].any((0, 1))
    rows = np.flatnonzero(pilots.any((0, 2)))[1:]
    for _ in range(5):
        h, wrong = channel(rng, 4, pilots.shape, *paths(rng)), pilots.copy()
        if mistake == "another sequence":
            wrong[:, rows] *= qpsk(rng, len(rows), pilots.shape[2])
        else:
            wrong[:, rng.choice(rows, 1 if mistake == "one sign" else 3, replace=False)] *= -1
        result = estimator.estimate_grid(receive(rng, h, pilots, 0.01), wrong, noise_var)
        assert result.warning_codes == ["pilots_misfit"]
        assert db(result.h[..., sent], h[..., sent]) < -20


@pytest.mark.parametrize("change", ["phase noise", "motion", "an untracked layer"])
def test_err_var_follows_what_tracking_pilots_show(estimator, rng, change):
    pilots = with_tones(grids.dmrs(1 + ("layer" in change), 240, (2,), 14), np.s_[3:], 24)
    errors = np.zeros(2)
    for _ in range(6):
        h = channel(rng, 8, pilots.shape, *paths(rng, 12), doppler=0.006 * (change == "motion"))
        h *= np.exp(0.1j * (change != "motion") * rng.standard_normal((14, 1)).cumsum(0))
        result = estimator.estimate_grid(receive(rng, h, pilots, 0.001), pilots, 0.001)
        assert result.warnings == []
        errors += np.mean(np.abs(result.h - h)[:, :, 2:] ** 2), result.err_var[:, :, 2:].mean()
    true, expected = 10 * np.log10(errors / 6)
    assert expected == pytest.approx(true, abs=3)
    assert change != "phase noise" or true < -33


def test_without_structure_it_is_least_squares_at_tracking_pilots(estimator, rng):
    pilots = TRACKING["one burst"]
    h, at = gaussian(rng, 8, *pilots.shape), pilots[0] != 0
    y = receive(rng, h, pilots, 0.01)
    result = estimator.estimate_grid(y, pilots, 0.01)
    assert db(result.h[:, 0, at], h[:, 0, at]) < db(y[:, at] / pilots[0, at], h[:, 0, at]) + 0.1


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(*(st.integers(0, n) for n in (3, 13, 13, 119)), st.integers(1, 120)),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from([0, 13, 24, 200]),
    st.sampled_from([None, 0, 1e-30, 0.01, 1e30]),
    st.sampled_from([0, 1e-25, 1, 1e12]),
)
def test_any_schedule_ends_in_finite_numbers_and_a_part_is_the_same(
    estimator, users, gap, noise_var, scale
):
    rng = np.random.default_rng(0)
    pilots = scheduled(*((p, [((a, b), f, f + n)]) for p, a, b, f, n in users), n_sc=120)[0]
    if gap:
        pilots[0, ~pilots.any((0, 2)), users[0][3] : sum(users[0][3:]) : gap] = 1
    y = receive(rng, channel(rng, 2, pilots.shape, *paths(rng)), pilots, 0.01) * scale
    try:
        result = estimator.estimate_grid(y, pilots, noise_var)
    except InputError as error:
        assert "no pilot" in str(error) or "cannot be told apart" in str(error)  # noqa: PT017
        return
    for values in (result.h, result.err_var, result.snr_db, result.noise_var):
        assert np.isfinite(values).all()
    assert (result.err_var >= 0).all()
    part = estimator.estimate_grid(y, pilots, noise_var, symbols=[12, 2], subcarrier_step=7)
    largest = np.abs(result.h).max()
    np.testing.assert_allclose(part.h, result.h[..., [12, 2], ::7], atol=1e-5 * largest)
    np.testing.assert_allclose(part.err_var, result.err_var[..., [12, 2], ::7], rtol=1e-4)
