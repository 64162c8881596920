import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamscore import Estimator, InputError
from beamscore.runtime.model import Model
from tests import grids
from tests.grids import PATTERNS, channel, dense_lmmse, paths, receive
from tests.support import db, gaussian, qpsk

SLOT = PATTERNS["slot"]


@pytest.fixture(scope="module")
def slot():
    rng = np.random.default_rng(2)
    h = channel(rng, 16, SLOT.shape, *paths(rng), doppler=0.008)
    return h, receive(rng, h, SLOT, 0.1)


@pytest.mark.parametrize("name", PATTERNS)
def test_any_pilots_come_near_the_lmmse_that_knows_every_delay(estimator, rng, name):
    pilots, errors = PATTERNS[name], np.zeros(4)
    sent = pilots.any((0, 1))
    for _ in range(4):
        delay, power = paths(rng)
        h = channel(rng, 16, pilots.shape, delay, power)
        noise_var = np.abs(pilots).max() ** 2
        y = receive(rng, h, pilots, noise_var)
        told, blind = (estimator.estimate_grid(y, pilots, v) for v in (noise_var, None))
        assert told.warnings == []
        estimates = told.h, blind.h, dense_lmmse(y, pilots, delay, power, noise_var)
        errors += [
            *(np.mean(np.abs(e - h)[..., sent] ** 2) for e in estimates),
            told.err_var[..., sent].mean(),
        ]
    ours, unknown_noise, genie, expected = 10 * np.log10(errors)
    assert ours < genie + 1
    assert expected == pytest.approx(ours, abs=2)
    assert blind.warnings == []
    assert unknown_noise < ours + 0.3
    assert blind.noise_var == pytest.approx(noise_var, rel=0.25)


@pytest.mark.parametrize(("scale", "pilot_scale"), [(1e-16, 1), (3e-7, 5j), (1e9, 1e-3)])
def test_any_scale(estimator, slot, scale, pilot_scale):
    reference = estimator.estimate_grid(slot[1], SLOT, 0.1)
    result = estimator.estimate_grid(slot[1] * scale, SLOT * pilot_scale, 0.1 * scale**2)
    assert db(result.h.astype(complex) * pilot_scale / scale, reference.h) < -45
    ratio = result.err_var.mean(dtype=float) / reference.err_var.mean()
    assert ratio == pytest.approx(abs(scale / pilot_scale) ** 2, rel=0.01)
    assert (result.k_hat, result.snr_db) == pytest.approx(
        (reference.k_hat, reference.snr_db), abs=0.01
    )


@pytest.mark.parametrize("delay", [-0.05, -0.013, 0.031, 0.08])
def test_a_common_delay_and_a_frequency_offset_cost_nothing(estimator, slot, delay):
    h, y = slot
    turn = np.exp(2j * np.pi * (0.3 * delay * np.arange(14)[:, None] - delay * np.arange(144)))
    moved = db(estimator.estimate_grid(y * turn, SLOT, 0.1).h, h * turn)
    assert moved == pytest.approx(db(estimator.estimate_grid(y, SLOT, 0.1).h, h), abs=0.7)


@pytest.mark.parametrize("data", [np.nan, np.inf, 1e30])
def test_data_elements_change_nothing(estimator, slot, data):
    y = np.where(SLOT.any(0), slot[1], np.complex64(data))
    before = y.copy()
    np.testing.assert_array_equal(*(estimator.estimate_grid(g, SLOT).h for g in (y, slot[1])))
    np.testing.assert_array_equal(y, before)


def test_motion_is_followed_and_the_error_grows_away_from_the_pilots(estimator, rng):
    pilots = grids.with_zeros(grids.dmrs(2, 240, (4, 9), 14), np.s_[..., 200:])
    h = channel(rng, 16, pilots.shape, *paths(rng, 12), doppler=0.015)
    result = estimator.estimate_grid(receive(rng, h, pilots, 0.01), pilots, 0.01)
    assert db(result.h[..., 4:10, :200], h[..., 4:10, :200]) < -27
    expected, true = result.err_var.mean((0, 1)), np.mean(np.abs(result.h - h) ** 2, (0, 1))
    assert expected[6, 100] < expected[13, 100] < expected[6, 210] < expected[6, 239]
    for part in (np.s_[6, :200], np.s_[13, :200], np.s_[6, 230:]):
        assert abs(10 * np.log10(expected[part].mean() / true[part].mean())) < 4


def test_a_weak_user_loses_little_to_a_strong_one(estimator, rng):
    pilots = grids.dmrs(2, 288)
    weak, strong = np.array(
        [channel(rng, 16, (1, 1, 288), *paths(rng)) for _ in range(16)]
    ).reshape(2, 8, 16, 1, 1, 288)
    both = receive(rng, np.concatenate([weak, 30 * strong], 2), pilots, 0.1)
    alone = estimator.estimate_grid(both - 30 * strong[:, :, 0] * pilots[1], pilots[:1], 0.1).h
    assert db(estimator.estimate_grid(both, pilots, 0.1).h[:, :, :1], weak) < db(alone, weak) + 2


def test_an_uncalibrated_array_still_gains_from_its_antennas(estimator, rng):
    pilots, (delay, power) = grids.dmrs(4, 288), paths(rng, 3)
    h = np.array([channel(rng, 64, pilots.shape, delay, power) for _ in range(4)])
    h *= qpsk(rng, 64, 1, 1, 1)
    y = receive(rng, h, pilots, 10)
    one_by_one = np.array([dense_lmmse(grid, pilots, delay, power, 10) for grid in y])
    assert db(estimator.estimate_grid(y, pilots, 10).h, h) < db(one_by_one, h)


@pytest.mark.parametrize(
    "pilots", [np.ones((1, 2, 100)), grids.dmrs(1, 240, (2, 11), 14)], ids=["all", "comb"]
)
@pytest.mark.parametrize("noise_var", [1, 0.01])
@pytest.mark.parametrize("told", [True, False])
def test_without_structure_it_is_least_squares_at_the_pilots(
    estimator, rng, pilots, noise_var, told
):
    h, at = gaussian(rng, 8, *pilots.shape), pilots[0] != 0
    y = receive(rng, h, pilots, noise_var)
    result = estimator.estimate_grid(y, pilots, noise_var if told else None)
    assert db(result.h[:, 0, at], h[:, 0, at]) < db(y[:, at] / pilots[0, at], h[:, 0, at]) + 0.1
    assert result.warnings


def test_a_batch_and_a_part_are_the_same_numbers(slot):
    estimator, y = Estimator(threads=2), slot[1] * np.arange(1, 7).reshape(2, 3, 1, 1, 1)
    noise_var = 0.1 * np.arange(1, 7).reshape(2, 3) ** 2
    batch = estimator.estimate_grid(y, SLOT, noise_var, symbols=[13, 2], subcarrier_step=5)
    assert (batch.h.dtype, batch.err_var.shape) == (complex, (2, 3, 1, 2, 2, 29))
    for index in np.ndindex(2, 3):
        one = estimator.estimate_grid(y[index], SLOT, noise_var[index])
        np.testing.assert_allclose(batch.h[index], one.h[..., [13, 2], ::5], atol=1e-5)
        np.testing.assert_allclose(batch.err_var[index], one.err_var[..., [13, 2], ::5], rtol=1e-5)
        assert (batch.k_hat[index], batch.noise_var[index]) == (one.k_hat, one.noise_var)


def test_delta_skip_ends_near_the_single_step(estimator, slot, monkeypatch):
    (h, y), levels, prior = slot, [], Model.prior
    estimator.estimate_grid(y, SLOT, 0.1)  # The model is then warm.
    monkeypatch.setattr(Model, "prior", lambda *given: levels.extend(given[2]) or prior(*given))
    single, skipped = (estimator.estimate_grid(y, SLOT, 0.1, delta=d) for d in (None, 12))
    assert (single.steps, skipped.steps) == (1, -(-single.k_hat // 12))
    assert len(levels) == 2 + skipped.steps
    assert levels[2:] == list(range(single.k_hat, 0, -12))
    assert db(skipped.h, single.h) < -25
    assert (skipped.h != single.h).all()
    assert db(skipped.h, h) < db(single.h, h) + 0.7


def test_each_kind_of_model_names_the_other(estimator, slot, y):
    with pytest.raises(InputError, match="use model wideband"):
        estimator.estimate_grid(slot[1], SLOT, model="default")
    with pytest.raises(InputError, match=r"for grids, which go to estimate_grid.*model default"):
        Estimator("wideband").estimate(y, "dft")
    with pytest.raises(InputError, match="send it to estimate_grid"):
        estimator.estimate(slot[1], SLOT)


@settings(max_examples=200)
@given(
    st.tuples(st.integers(1, 5), st.integers(1, 28), st.integers(12, 90)),
    st.sampled_from([1, 2, 3, 7, 12]),
    st.sampled_from([0.01, 0.1, 0.5, 1]),
    st.sampled_from(["noise", "flat", "zero", "one entry", "one antenna"]),
    st.sampled_from([None, 0, 1e-30, 0.01, 1, 1e30]),
    st.integers(-30, 12),
    st.integers(0, 9),
)
def test_any_grid_ends_in_finite_numbers_or_a_refusal(
    estimator, shape, n_rx, density, kind, noise_var, exponent, seed
):
    rng = np.random.default_rng(seed)
    pilots = gaussian(rng, *shape) * (rng.random(shape) < density)
    y = gaussian(rng, n_rx, *shape[1:]) * (kind in ("noise", "one antenna"))
    y += (kind == "flat") * pilots.sum(0)
    y[1:] *= kind != "one antenna"
    y.flat[np.abs(pilots[0]).argmax()] += kind == "one entry"
    try:
        result = estimator.estimate_grid((y * 10.0**exponent).astype("F"), pilots, noise_var)
    except InputError as error:
        assert "no pilot" in str(error) or "cannot be told apart" in str(error)  # noqa: PT017
        return
    assert result.h.shape == (n_rx, *shape)
    for values in (result.h, result.err_var, result.snr_db, result.noise_var):
        assert np.isfinite(values).all()
    assert (result.err_var >= 0).all()


def test_a_large_grid_is_the_same_on_two_cores(rng):
    pilots = grids.dmrs(4, 1800)
    y = receive(rng, channel(rng, 64, pilots.shape, *paths(rng, 24)), pilots, 0.01)
    one, two = (Estimator(threads=n).estimate_grid(y, pilots, 0.01) for n in (1, 2))
    np.testing.assert_array_equal(one.h, two.h)


def test_a_faint_late_path_at_the_end_of_a_tight_window(estimator, rng):
    pilots = grids.type_2(4, 288)  # Its window is a sixth of a symbol.
    h = channel(rng, 16, pilots.shape, np.array([0, 0.01, 0.149]), np.array([0.6, 0.39, 0.01]))
    assert db(estimator.estimate_grid(receive(rng, h, pilots, 0.01), pilots, 0.01).h, h) < -30


@pytest.mark.parametrize("noise_var", [0.1, None])
def test_a_channel_that_is_new_at_the_next_pilots_is_reported(estimator, rng, noise_var):
    before, after = (channel(rng, 16, SLOT.shape, *paths(rng)) for _ in range(2))
    h = np.concatenate([before[:, :, :7], after[:, :, 7:]], 2)
    result = estimator.estimate_grid(receive(rng, h, SLOT, 0.1), SLOT, noise_var)
    assert result.warning_codes == ["fast_fading"]
    for symbols in ([2, 11], [6, 7]):
        true = np.mean(np.abs(result.h - h)[:, :, symbols] ** 2)
        assert abs(10 * np.log10(result.err_var[:, :, symbols].mean() / true)) < 3
