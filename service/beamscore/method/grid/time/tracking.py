"""Symbols with a few pilots only, as in Wi-Fi's data or 5G's PT-RS, which show how the phase turns.

They are too few to show a channel. So the channel comes from the other symbols, and these give
each port a phase for every symbol, and a measure of the change that no phase explains.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.time.phase import Drift, follow, jumps
from beamscore.method.ndarrays import Complex, Integer, Real, squared

_CHANGE = 0.05  # Of the power, by motion. It counts where the pilots meet a fade.
_NOISE_DOUBT = 0.1  # How far off its variance may be.


class Tones(NamedTuple):
    """The tracking pilots."""

    symbols: Integer
    subcarriers: Integer
    pilots: Complex  # [n_tx, symbols, subcarriers]
    drift: Drift

    @property
    def nbytes(self) -> int:
        return self.pilots.nbytes + self.drift.priors.nbytes


class Course(NamedTuple):
    """How each port's channel follows from its modes. Each field is [grids, ports, ...]."""

    weights: Complex  # [..., n_sym, modes]
    unexplained: Real  # [..., n_sym]: the share of its power that they cannot tell.
    error: Real  # [..., modes]: that of their responses.
    power: Real


def track(
    tones: Tones, y: Complex, responses: Complex, course: Course, noise: Real
) -> tuple[Course, Real]:
    """`course`, corrected by y [grids, antennas, symbols, subcarriers] at the tracking pilots.

    Where they cannot be the pilots that were sent, it is left as it is, and comes with the power
    per entry that they leave unexplained.
    """
    channel = course.weights[:, None, :, tones.symbols] @ responses
    fits = (channel * tones.pilots).sum(2)
    done = [
        _track(tones, y[i], fits[i], Course(*(a[i] for a in course)), float(noise[i]))
        for i in range(len(y))
    ]
    weights, unexplained, left = map(np.array, zip(*done, strict=True))
    return course._replace(weights=weights, unexplained=unexplained), left


def _track(
    tones: Tones, y: Complex, fit: Complex, course: Course, noise: float
) -> tuple[Complex, Real, float]:
    """For one grid."""
    symbols, _, pilots, drift = tones
    sends, gains = pilots != 0, squared(pilots)
    match, strength = np.sum(fit.conj() * y, 0), squared(fit).sum(0)
    errors = np.matvec(squared(course.weights[:, symbols]), course.error)
    known = np.einsum("ts,tsk->sk", errors, gains)  # What the estimate's own error leaves.
    power = np.tensordot(course.power, gains, 1)

    weights, unexplained = course.weights.copy(), course.unexplained.copy()
    turned = np.zeros(len(drift.lags))
    for t in np.flatnonzero(sends.any((1, 2))):
        rows = sends[t].any(1)
        at, own = symbols[rows], sends[t, rows]
        c, energy, error, signal = (
            np.sum(values[rows] * own, 1) + 1e-20 for values in (match, strength, known, power)
        )
        entries = len(y) * own.sum(1)
        error, signal = error / own.sum(1), signal / own.sum(1)
        received = np.sum(np.square(np.abs(y[:, rows])) * own, (0, 2))
        if jumps(drift, at, c / energy, (noise + error + _CHANGE * signal) / energy):
            return *course[:2], float(np.sum(received - 2 * c.real + energy) / entries.sum())
        turn, doubt = follow(drift, at, c, energy, noise, error)
        weights[t] *= turn[:, None]
        turned = np.maximum(turned, np.square(np.abs(turn - 1)))

        left = received - 2 * (c * turn[at].conj()).real + energy * np.square(np.abs(turn[at]))
        surprise = (left / entries - noise - error) / signal - unexplained[t, at]
        chance = (noise + error) / signal / entries**0.5
        bias = (error / entries**0.5 + _NOISE_DOUBT * noise) / signal
        growth = _beyond_chance(surprise, chance, bias, drift.lags[at] ** 2) * drift.lags**2
        unexplained[t] = np.clip(unexplained[t] + growth, 0, 2) + doubt
    # A port without such pilots may be another layer of a user that has them, or another user.
    unexplained[~sends.any((1, 2))] += turned
    return weights, unexplained, 0.0


def _beyond_chance(values: Real, chance: Real, bias: Real, shape: Real) -> float:
    """The multiple of `shape` that fits `values`, less what their two kinds of error could cause.

    `chance` is independent from value to value, and `bias` is not.
    """
    weights = shape / (shape @ shape + 1e-20)
    fitted, error = weights @ values, np.linalg.norm(weights * chance) + weights @ bias
    return float(np.sign(fitted) * max(abs(fitted) - error, 0))
