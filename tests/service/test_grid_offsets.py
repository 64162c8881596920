"""A frequency offset within a burst of pilot symbols."""

import numpy as np
import pytest

from tests import grids
from tests.grids import channel, paths, receive
from tests.support import db, gaussian

BURSTS = {
    "a double symbol": (grids.dmrs(2, 288, (2, 3), 14), ["frequency_offset"]),
    "type 2": (grids.type_2(4, 288), ["frequency_offset"]),
    "three streams on four symbols": (grids.wifi(4)[:3, :4], ["frequency_offset"]),
    "two double symbols": (grids.dmrs(2, 288, (2, 3, 10, 11), 14), []),
    "four streams with tones": (grids.wifi(4), []),
}


@pytest.mark.parametrize("noise_var", [0.01, None])
@pytest.mark.parametrize("rate", [0.1, -0.3, 0.6])
@pytest.mark.parametrize("name", BURSTS)
def test_it_costs_little_and_is_reported_unless_other_pilots_follow_it(
    estimator, rng, name, rate, noise_var
):
    pilots, codes = BURSTS[name]
    h, sent = channel(rng, 16, pilots.shape, *paths(rng)), pilots.any((0, 1))
    y, turn = receive(rng, h, pilots, 0.01), np.exp(1j * rate * np.c_[: pilots.shape[1]])
    still, turned = (estimator.estimate_grid(g, pilots, noise_var) for g in (y, y * turn))
    assert (still.warning_codes, turned.warning_codes) == ([], codes)
    error = db(turned.h[..., sent], (h * turn)[..., sent])
    assert error < max(db(still.h[..., sent], h[..., sent]) + 1, -28)
    for text in turned.warnings:
        assert float(text.split(" turns by ")[1].split()[0]) == pytest.approx(rate, abs=0.011)


def test_err_var_counts_the_doubt_in_the_rate(estimator, rng):
    pilots, errors = BURSTS["a double symbol"][0], np.zeros(2)
    for _ in range(20):
        h = channel(rng, 2, pilots.shape, *paths(rng)) * np.exp(0.3j * np.c_[:14])
        result = estimator.estimate_grid(receive(rng, h, pilots, 0.3), pilots, 0.3)
        errors += np.mean(np.abs(result.h - h)[:, :, 13] ** 2), result.err_var[:, :, 13].mean()
    assert abs(10 * np.log10(errors[0] / errors[1])) < 3


def test_an_interferer_is_no_offset(estimator, rng):
    pilots = BURSTS["a double symbol"][0]
    for _ in range(20):
        h = channel(rng, 16, pilots.shape, *paths(rng))
        y = receive(rng, h, pilots, 0.01) + gaussian(rng, 16, 1, 1) * 3 * gaussian(rng, 14, 288)
        assert estimator.estimate_grid(y, pilots, 0.01).warning_codes == ["interference"]


def test_users_with_different_offsets_each_get_their_own(estimator, rng):
    pilots = BURSTS["a double symbol"][0]
    h = channel(rng, 16, pilots.shape, *paths(rng))
    h *= np.exp(1j * np.outer([0.5, -0.3], range(14)))[..., None]
    result = estimator.estimate_grid(receive(rng, h, pilots, 0.01), pilots, 0.01)
    assert result.warning_codes == ["frequency_offset"]
    assert db(result.h, h) < -25


def test_a_part_turns_like_the_whole(estimator, rng):
    pilots = BURSTS["a double symbol"][0]
    h = channel(rng, 4, pilots.shape, *paths(rng)) * np.exp(0.2j * np.c_[:14])
    y = receive(rng, h, pilots, 0.01)
    part = estimator.estimate_grid(y, pilots, 0.01, symbols=[12, 2], subcarrier_step=7)
    whole = estimator.estimate_grid(y, pilots, 0.01)
    np.testing.assert_allclose(part.h, whole.h[..., [12, 2], ::7], atol=1e-5)
