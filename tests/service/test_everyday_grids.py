"""Small, precoded and odd grids with no noise given, beside linear interpolation and the genie."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamscore.cli.support.least_squares import interpolated
from tests import grids
from tests.grids import channel, dense_lmmse, paths, receive
from tests.support import db, gaussian, qpsk


def comb(n_sc, symbols, step, shift=0, n_sym=14):
    pilots = np.zeros((1, n_sym, n_sc))
    for i, symbol in enumerate(symbols):
        pilots[0, symbol, i % 2 * shift :: step] = 1
    return grids.scrambled(pilots)


def channels(rng, count, n_rx, shape, spread=0.012, doppler=0.0):
    """With each one's delays and powers."""
    profiles = [paths(rng, 8, spread) for _ in range(count)]
    return np.array([channel(rng, n_rx, shape, *own, doppler) for own in profiles]), profiles


def genie(y, pilots, profiles, noise_var):
    each = zip(y, profiles, strict=True)
    return np.array([dense_lmmse(grid, pilots, *own, noise_var) for grid, own in each])


def honesty_db(result, h):
    return 10 * np.log10(np.mean(result.err_var) / np.mean(np.abs(result.h - h) ** 2))


@settings(max_examples=30)
@given(
    st.sampled_from([1, 2, 3, 5, 9]),
    st.sampled_from([1, 1, 2, 4]),
    st.sampled_from([(3,), (2, 11), (1, 6, 12)]),
    st.sampled_from([0, 1, 2, 3, 4, 6]),
    st.integers(0, 35),
    st.integers(0, 99),
)
def test_no_layout_is_behind_linear_interpolation(
    estimator, blocks, n_rx, symbols, step, snr_db, seed
):
    rng, n_sc = np.random.default_rng(seed), 12 * blocks
    pilots = comb(n_sc, symbols, step) if step else grids.dmrs(2, n_sc, symbols, 14)
    doppler = 0.015 * rng.random() ** 3 * (len(symbols) > 1)
    h = channels(rng, 24, n_rx, pilots.shape, 0.018 * rng.random(), doppler)[0]
    h *= np.exp(2j * np.pi * rng.uniform(-0.01, 0.01) * np.arange(n_sc))
    y, band = receive(rng, h, pilots, 10 ** (-snr_db / 10)), np.s_[..., : n_sc + 1 - max(step, 2)]
    ours, lines = estimator.estimate_grid(y, pilots).h, interpolated(y, pilots)
    assert db(ours[band], h[band]) < db(lines[band], h[band]) + 0.3


@pytest.mark.parametrize("noise_var", [0.3, 0.003])
@pytest.mark.parametrize(
    ("n_rx", "pilots", "behind"),
    [
        (1, comb(57, [0], 7, n_sym=1), 3),
        (1, grids.dmrs(1, 12, (3, 10), 14), 2.5),
        (1, comb(48, [1, 5, 8, 12], 6, 3), 2.5),
        (2, grids.dmrs(2, 36, (3, 10), 14), 1.5),
    ],
    ids=["nine pilots", "one block", "staggered", "three blocks"],
)
def test_a_small_grid_is_near_the_genie_and_honest(estimator, rng, n_rx, pilots, behind, noise_var):
    h, profiles = channels(rng, 60, n_rx, pilots.shape)
    y = receive(rng, h, pilots, noise_var)
    result = estimator.estimate_grid(y, pilots)
    assert db(result.h, h) < db(genie(y, pilots, profiles, noise_var), h) + behind
    assert abs(honesty_db(result, h)) < 3
    assert np.median(result.noise_var) == pytest.approx(noise_var, rel=0.3)


@pytest.mark.parametrize("noise_var", [0.3, 0.003])
@pytest.mark.parametrize(("width", "start"), [(24, 0), (36, 12), (48, 0), (96, 0), (1, 0)])
def test_a_precoded_grid_is_near_the_genie_of_each_bundle(estimator, rng, width, start, noise_var):
    n_sc = 192 if width > 1 else 60
    pilots = grids.dmrs(2, n_sc, (3, 10), 14) if width > 1 else comb(n_sc, (3, 10), 1)
    h, profiles = channels(rng, 4, 4, pilots.shape)
    bundle = (np.arange(n_sc) + start) // width
    precoders = np.linalg.qr(gaussian(rng, 4, n_sc, len(pilots), len(pilots)))[0]
    precoders *= np.exp(2j * np.pi * rng.random((4, n_sc, 1, 1)))
    h = np.einsum("crtsf,cftu->crusf", h, precoders[:, bundle])
    y, edges = receive(rng, h, pilots, noise_var), 1 + np.flatnonzero(np.diff(bundle))
    each = zip(np.split(y, edges, 3), np.split(pilots, edges, 2), strict=True)
    best = np.concatenate([genie(*own, profiles, noise_var) for own in each], 4)
    result = estimator.estimate_grid(y, pilots)
    assert result.warnings == []
    assert db(result.h, h) < db(best, h) + 1.5
    assert abs(honesty_db(result, h)) < 3


@pytest.mark.parametrize("noise_var", [0.1, 0.003])
@pytest.mark.parametrize("quirk", ["rotated sub-bands", "a missing column", "spurs"])
def test_a_quirk_costs_little_beside_the_grid_without_it(estimator, rng, quirk, noise_var):
    pilots, tones = comb(192, [0], 1, n_sym=1), np.arange(192)
    wide = channels(rng, 8, 2, (1, 1, 193))[0] * np.exp(-0.2j * np.arange(193))
    h, noise = wide[..., :192], receive(rng, 0 * wide[..., :192], pilots, noise_var)
    plain = db(estimator.estimate_grid((h * pilots).sum(2) + noise, pilots).h, h)
    if quirk == "rotated sub-bands":
        h = h * np.select([tones < 48, tones < 128], [1, 1j], -1)
    elif quirk == "a missing column":
        h = np.delete(wide, 96, 4)
    else:
        noise[..., [31, 140]] += 4 * qpsk(rng, 8, 2, 1, 2)
    result = estimator.estimate_grid((h * pilots).sum(2) + noise, pilots)
    assert result.warnings == []
    assert db(result.h, h) < plain + 1.5


def test_a_steady_spur_is_not_taken_for_a_channel_with_no_structure(estimator, rng):
    pilots = grids.dmrs(1, 240, (3, 10), 14)
    h = channels(rng, 30, 2, pilots.shape)[0]
    y = receive(rng, h, pilots, 0.001)
    plain = estimator.estimate_grid(y, pilots).h
    y[..., 100] += 4 * gaussian(rng, 30, 2, 1) * pilots[0, :, 100]
    found = estimator.estimate_grid(y, pilots).h
    assert max(map(db, found, h)) < max(map(db, plain, h)) + 3


def test_a_spur_on_repeated_symbols_is_no_bundle_of_its_own(estimator, rng):
    pilots = np.ones((1, 8, 96), "F")
    h = channels(rng, 8, 8, pilots.shape)[0]
    y = receive(rng, h, pilots, 0.003)
    y[..., 27] += 2 * gaussian(rng, 8, 8, 1)
    assert db(estimator.estimate_grid(y, pilots).h, h) < -35


def test_a_step_at_the_centre_is_placed_there_though_the_pilots_end_early(estimator, rng):
    pilots = comb(300, (0, 4, 7, 11), 6, 3)
    h = channels(rng, 4, 4, pilots.shape)[0] * np.where(np.arange(300) < 150, 1, 1j)
    found = estimator.estimate_grid(receive(rng, h, pilots, 0.003), pilots).h
    assert db(found[..., 147:153], h[..., 147:153]) < -25


def test_many_steps_on_repeated_symbols_are_not_smoothed_away(estimator, rng):
    pilots = comb(48, range(8), 1, n_sym=8)
    h = channels(rng, 8, 2, pilots.shape)[0] * np.repeat([1, -1, 1j, -1j], 12)
    found = estimator.estimate_grid(receive(rng, h, pilots, 0.02), pilots).h
    assert db(found, h) < 10 * np.log10(0.02 / 8)  # Least squares on the symbols' mean.


def test_bundles_are_all_found_though_a_long_profile_would_absorb_most(estimator, rng):
    pilots = grids.dmrs(1, 192, (3, 10), 14)
    h = channels(rng, 12, 2, pilots.shape)[0]
    gains = 1 + 0.15 * gaussian(rng, 12, 8)
    gains[:, 3:] *= -0.5j
    h *= gains.repeat(24, 1)[:, None, None, None]
    y = receive(rng, h, pilots, 0.001)
    told = estimator.estimate_grid(y, pilots, bundle=24).h
    assert db(estimator.estimate_grid(y, pilots).h, h) < db(told, h) + 2.5


@pytest.mark.parametrize("noise_var", [0.3, 0.003])
@pytest.mark.parametrize("gain_db", [0, 3], ids=["phases", "phases and gains"])
def test_packets_share_one_response(estimator, rng, gain_db, noise_var):
    pilots = comb(56, range(16), 1, n_sym=16)
    h = channels(rng, 12, 1, pilots.shape)[0]
    h *= 10 ** (gain_db / 20 * rng.standard_normal((12, 1, 1, 16, 1)))
    h *= np.exp(2j * np.pi * rng.random((12, 1, 1, 16, 1)))
    result = estimator.estimate_grid(receive(rng, h, pilots, noise_var), pilots)
    # Each unknown takes its share of the noise: about 6 delays, and 15 phases or complex gains.
    least = noise_var * (6 + (15 if gain_db else 7.5)) / pilots.size
    assert np.mean(np.abs(result.h - h) ** 2) < 1.5 * least
    assert result.warnings == []
    assert abs(honesty_db(result, h)) < 3


def test_pilots_that_are_staggered_over_four_symbols_leave_no_alias(estimator, rng):
    pilots = np.zeros((1, 14, 480))
    for i, symbol in enumerate((0, 4, 7, 11)):
        pilots[0, symbol, 3 * i :: 12] = 1
    h = channels(rng, 6, 1, pilots.shape, 0.005)[0] * np.exp(0.15j * np.c_[:14])
    result = estimator.estimate_grid(receive(rng, h, pilots, 0.01), pilots)
    assert (result.warnings, db(result.h, h) < -26) == ([], True)


@pytest.mark.parametrize("pilots", [grids.type_2(4, 288), comb(288, [0], 6, n_sym=1)])
@pytest.mark.parametrize("timing", [-0.02, 0, 0.02])
def test_the_window_of_a_long_channel_is_right_or_its_error_is_told(estimator, rng, pilots, timing):
    h = channels(rng, 8, 8, pilots.shape, 0.035)[0] * np.exp(-2j * np.pi * timing * np.arange(288))
    for true in h:
        result = estimator.estimate_grid(receive(rng, true, pilots, 0.1), pilots, 0.1)
        assert honesty_db(result, true) > -5
        assert db(result.h, true) < -11 or result.warning_codes == ["delay_ambiguous"]


def test_motion_that_the_pilots_cannot_follow_is_reported(estimator, rng):
    pilots, reported = grids.dmrs(1, 144, (2, 11), 14), 0
    for _ in range(12):
        h = channel(rng, 4, pilots.shape, *paths(rng, 12), doppler=rng.uniform(0.06, 0.15))
        result = estimator.estimate_grid(receive(rng, h, pilots, 0.1), pilots)
        reported += result.warning_codes == ["fast_fading"]
    assert reported >= 9


def test_a_grids_answer_does_not_depend_on_its_batch(estimator, rng):
    pilots = grids.dmrs(2, 240, (2, 11), 14)
    h = np.concatenate([channels(rng, 2, 4, pilots.shape, 0.012, d)[0] for d in (0, 0.003, 0.02)])
    h[1] *= np.exp(2j * np.pi * rng.random(10)).repeat(24)
    y = receive(rng, h, pilots, np.geomspace(1, 0.001, 6).reshape(6, 1, 1, 1))
    y[2] += gaussian(rng, 4, 1, 1) * gaussian(rng, 14, 240)
    together = estimator.estimate_grid(y, pilots)
    assert together.warning_codes == ["interference"]
    for grid, estimate, true in zip(y, together.h, h, strict=True):
        alone = estimator.estimate_grid(grid, pilots).h
        assert np.linalg.norm(estimate - alone) < 0.1 * np.linalg.norm(alone - true)


def test_a_path_costs_as_little_between_two_delays_as_on_one(estimator, rng):
    pilots, errors = comb(240, [0], 1, n_sym=1), []
    for delay in np.array([0, 0.25]) / 240:
        h = gaussian(rng, 60, 4, 1, 1, 1) * np.exp(-2j * np.pi * delay * np.arange(240))
        h = h + gaussian(rng, 60, 4, 1, 1, 1) * np.exp(
            -2j * np.pi * (0.05 - delay) * np.arange(240)
        )
        errors.append(db(estimator.estimate_grid(receive(rng, h, pilots, 0.01), pilots).h, h))
    two_unknowns = 10 * np.log10(0.01 / 240)
    assert max(errors) < two_unknowns + 4.5


def test_a_flat_and_fast_channel_is_followed_between_its_pilots(estimator, rng):
    pilots = comb(96, [1, 6, 11], 2, n_sym=13)
    h = np.array([channel(rng, 1, pilots.shape, *paths(rng, 20, 0.001), 0.03) for _ in range(100)])
    assert db(estimator.estimate_grid(receive(rng, h, pilots, 1e-3), pilots, 1e-3).h, h) < -25


def test_staggered_pilots_and_a_channel_that_fills_one_symbols_window(estimator, rng):
    pilots, delay = grids.staggered(288), np.array([0, 0.004, 0.02, 0.09, 0.13])
    power = np.array([0.7, 0.2, 0.08, 0.015, 0.005])
    h = np.array([channel(rng, 8, pilots.shape, delay, power, 0.008) for _ in range(10)])
    found = estimator.estimate_grid(receive(rng, h, pilots, 0.01), pilots, 0.01).h
    assert max(map(db, found, h)) < -24


def test_the_quietest_of_thousands_of_delays_is_not_taken_for_the_noise(estimator, rng):
    pilots = comb(6000, [0], 1, n_sym=1)
    h = channels(rng, 16, 1, pilots.shape)[0]
    found = estimator.estimate_grid(receive(rng, h, pilots, 0.1), pilots).noise_var
    np.testing.assert_allclose(found, 0.1, rtol=0.15)


@pytest.mark.parametrize("pilots", [grids.type_2(2, 96), grids.dmrs(1, 48, (3, 10), 14)])
@pytest.mark.parametrize("width", [12, 24])
def test_narrow_bundles_are_found_where_they_pass_for_a_long_channel(estimator, rng, pilots, width):
    n_tx, _, n_sc = pilots.shape
    precoders = np.linalg.qr(gaussian(rng, 24, n_sc // width, n_tx, n_tx))[0]
    precoders *= np.exp(2j * np.pi * rng.random((24, n_sc // width, 1, 1)))
    h = channels(rng, 24, 2, pilots.shape, 0.006)[0]
    h = np.einsum("crtsf,cftu->crusf", h, precoders.repeat(width, 1))
    y = receive(rng, h, pilots, 0.01)
    told = estimator.estimate_grid(y, pilots, bundle=width).h
    assert db(estimator.estimate_grid(y, pilots).h, h) < db(told, h) + 1.5


@pytest.mark.parametrize("rotation", [True, False], ids=["rotation", "jump"])
def test_err_var_counts_a_step_that_may_be_anywhere_between_two_pilots(estimator, rng, rotation):
    pilots, h = comb(240, [0], 4, n_sym=1), channels(rng, 12, 4, (1, 1, 240), 0.004)[0]
    other = -h if rotation else channels(rng, 12, 4, pilots.shape, 0.004)[0]
    h = np.where(np.arange(240) < rng.integers(53, 57, (12, 1, 1, 1, 1)), h, other)
    result = estimator.estimate_grid(receive(rng, h, pilots, 0.003), pilots)
    assert abs(honesty_db(result, h)) < 3
    assert result.err_var[..., 54].min() > 30 * result.err_var[..., 150].max()


@pytest.mark.parametrize(("echo", "doppler"), [(0.048, 0.004), (0.048, 0.012), (0.162, 0.001)])
def test_staggered_pilots_tell_an_echo_from_motion(estimator, rng, echo, doppler):
    pilots = np.zeros((1, 8, 3600))
    for symbol in range(8):
        pilots[0, symbol, 3 * symbol % 12 :: 12] = 1
    rays = np.repeat([0, echo], 4), np.full(8, 1 / 8), doppler
    h = np.array([channel(rng, 1, pilots.shape, *rays) for _ in range(24)])
    results = [estimator.estimate_grid(y, pilots) for y in receive(rng, h, pilots, 0.01)]
    # A first path that has faded may as well be a late one, and a warning then says so.
    silent = [i for i, result in enumerate(results) if not result.warnings]
    assert len(silent) >= 20
    assert db(np.array([results[i].h for i in silent]), h[silent]) < -35


def test_two_sharp_paths_far_apart_are_not_taken_for_bundles(estimator, rng):
    pilots = comb(600, [0], 3, n_sym=1)
    echoes = np.exp(-2j * np.pi * rng.uniform(0.15, 0.17, (24, 1, 1, 1, 1)) * np.arange(600))
    h = 0.4 * qpsk(rng, 24, 1, 1, 1, 1) + echoes
    y = receive(rng, h, pilots, 0.01)
    told = estimator.estimate_grid(y, pilots, bundle=0).h
    np.testing.assert_allclose(estimator.estimate_grid(y, pilots).h, told, atol=1e-3)


def test_two_polarisations_of_a_pair_are_told_from_a_line_of_four(estimator, rng):
    pilots = comb(288, [0], 2, n_sym=1)
    pair = channels(rng, 24, 2, pilots.shape)[0]
    h = np.concatenate([pair, pair * np.exp(2j * np.pi * rng.random((24, 1, 1, 1, 1)))], 1)
    y = receive(rng, h, pilots, 0.3)
    apart = [estimator.estimate_grid(half, pilots, 0.3).h for half in np.split(y, 2, 1)]
    assert db(estimator.estimate_grid(y, pilots, 0.3).h, h) < db(np.concatenate(apart, 1), h) - 1.5
