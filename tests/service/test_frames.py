"""Long frames and packets, what the caller knows, and measurements."""

import numpy as np
import pytest

from tests import grids
from tests.grids import channel, paths, receive
from tests.support import db, gaussian


def test_a_drifting_frame_beats_its_slots_on_every_symbol(estimator, rng):
    pilots = np.tile(grids.dmrs(1, 72, (2, 5, 8, 11), 14), (1, 16, 1))
    h = channel(rng, 4, pilots.shape, *paths(rng), 0.003)
    h *= np.exp(-2j * np.pi * 3e-5 * np.outer(range(224), range(72)))
    y = receive(rng, h, pilots, 0.03)
    frame = estimator.estimate_grid(y, pilots)
    slots = estimator.estimate_grid(y.reshape(4, 16, 14, 72).swapaxes(0, 1), pilots[:, :14]).h
    errors = np.mean(np.abs(frame.h - h) ** 2, (0, 1, 3))
    assert errors.max() < np.mean(np.abs(np.concatenate(slots, 2) - h) ** 2)
    assert abs(10 * np.log10(frame.err_var.mean() / errors.mean())) < 3
    part = estimator.estimate_grid(y, pilots, symbols=[200, 3], subcarrier_step=5)
    np.testing.assert_allclose(part.h, frame.h[..., [200, 3], ::5], atol=1e-5)


def test_a_channel_that_is_new_on_every_symbol_loses_none(estimator, rng):
    pilots = np.ones((1, 60, 64), "F")
    h = np.concatenate([channel(rng, 2, (1, 1, 64), *paths(rng)) for _ in range(60)], 2)
    y = receive(rng, h, pilots, 0.03)
    assert db(estimator.estimate_grid(y, pilots).h, h) < db(y[:, None], h) - 3


def test_a_long_packet_under_phase_noise(estimator, rng):
    pilots = grids.wifi(1)[:, [0, 0, *[1] * 298]]
    h, sent = channel(rng, 2, pilots.shape, *paths(rng)), pilots.any((0, 1))
    h *= np.exp(1j * rng.normal(0.03, 0.02, (300, 1)).cumsum(0))
    result = estimator.estimate_grid(receive(rng, h, pilots, 0.03), pilots, measure=True)
    assert db(result.h[..., sent], h[..., sent]) < -20
    assert 2 * np.pi * result.measurements["frequency_offset"] == pytest.approx([0.03], abs=0.004)


def test_measurements_match_their_definitions(estimator, rng):
    def moments(a, b):
        rho, *powers = (np.sum(u.conj() * v, (1, 3, 4)) for u, v in ((a, b), (a, a), (b, b)))
        rho /= np.sqrt(np.prod(powers, 0))
        return np.angle(rho) / (2 * np.pi), np.sqrt(2 - 2 * np.abs(rho)) / (2 * np.pi)

    pilots = grids.dmrs(2, 288, (2, 7, 11), 14)
    h = np.array([channel(rng, 4, pilots.shape, *paths(rng, 12), 0.015) for _ in range(8)])
    h *= np.exp(2j * np.pi * (0.008 * np.c_[:14] + 0.005 * np.arange(288)))
    y = receive(rng, h, pilots, 0.1)
    found = estimator.estimate_grid(y, pilots, symbols=[0], measure=True).measurements
    true = [np.mean(np.abs(h) ** 2, (1, 3, 4)), *moments(h[..., 1:], h[..., :-1])]
    true += moments(h[..., :-1, :], h[..., 1:, :])
    for name, values in zip(found, true, strict=False):
        assert db(found[name], values) < (-14 if name == "doppler_spread" else -20), name
    beam = gaussian(rng, 8, 4, 1)
    y = y + beam[..., None] * gaussian(rng, 8, 1, 14, 288)
    covariance = estimator.estimate_grid(y, pilots, measure=True).measurements["noise_cov"]
    ratio = np.linalg.solve(0.1 * np.eye(4) + beam @ beam.conj().mT, covariance)
    assert np.mean(np.abs(np.linalg.eigvals(ratio) - 1) ** 2) < 0.2**2


def test_doppler_makes_err_var_honest_on_one_pilot_symbol(estimator, rng):
    pilots = grids.dmrs(1, 72, (2,), 14)
    for doppler in (0, 0.015):
        h = np.array([channel(rng, 4, pilots.shape, *paths(rng, 12), doppler) for _ in range(12)])
        result = estimator.estimate_grid(receive(rng, h, pilots, 0.01), pilots, doppler=doppler)
        assert abs(10 * np.log10(result.err_var.mean() / np.mean(np.abs(result.h - h) ** 2))) < 3


def test_warnings_name_a_short_prefix_and_quote_the_noise_that_was_given(estimator, rng):
    pilots = grids.dmrs(1, 144, (2, 11), 14)
    y = receive(rng, channel(rng, 8, pilots.shape, *paths(rng)), pilots, 0.01)
    y += gaussian(rng, 8, 1, 1) * gaussian(rng, 14, 144)
    result = estimator.estimate_grid(y, pilots, 1e-4)
    texts = dict(zip(result.warning_codes, result.warnings, strict=True))
    assert "not 0.0001;" in texts["noise_higher"]
    assert all("cyclic prefix" in text for text in texts.values())
