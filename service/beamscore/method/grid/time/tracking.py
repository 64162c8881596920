"""Symbols with a few pilots only, as in Wi-Fi's data or 5G's PT-RS, which show how the phase turns.

They are too few to show a channel. So the channel comes from the other symbols, and these give
each port a phase for every symbol, and a measure of the change that no phase explains.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.time.phase import Drift, follow, mistaken
from beamscore.method.ndarrays import TINY, Complex, Integer, Real, squared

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
        return self.pilots.nbytes + 4 * self.drift.lags.nbytes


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
    symbols, _, pilots, drift = tones
    sends, gains, noise = pilots != 0, squared(pilots), noise[:, None]
    fit = (course.weights[:, None, :, symbols] @ responses * pilots).sum(2)
    match, strength, heard = np.sum(fit.conj() * y, 1), squared(fit).sum(1), squared(y).sum(1)
    errors = np.matvec(squared(course.weights[:, :, symbols]), course.error)
    known = np.einsum("bts,tsk->bsk", errors, gains)  # What the estimate's own error leaves.
    power = np.tensordot(course.power, gains, 1)

    weights, unexplained = course.weights.copy(), course.unexplained.copy()
    turned, misfit = np.zeros((len(y), len(drift.lags))), np.zeros(len(y))
    for t in np.flatnonzero(sends.any((1, 2))):
        rows = sends[t].any(1)
        at, own = symbols[rows], sends[t, rows]
        c, energy, received, error, signal = (
            np.sum(values[:, rows] * own, 2) + 1e-20
            for values in (match, strength, heard, known, power)
        )
        count = own.sum(1)
        entries, error, signal = y.shape[1] * count, error / count, signal / count
        wrong = mistaken(drift, at, c / energy, (noise + error + _CHANGE * signal) / energy, count)
        unmatched = np.sum(received - 2 * c.real + energy, 1) / entries.sum()
        misfit = np.maximum(misfit, wrong * unmatched)
        turn = follow(drift, at, c, energy, noise, error)
        weights[:, t] *= turn[..., None]
        turned = np.maximum(turned, squared(turn - 1))

        left = received - 2 * (c * turn[:, at].conj()).real + energy * squared(turn[:, at])
        surprise = (left / entries - noise - error) / signal - unexplained[:, t, at]
        chance = (noise + error) / signal / entries**0.5
        bias = (error / entries**0.5 + _NOISE_DOUBT * noise) / signal
        growth = _beyond_chance(surprise, chance, bias, drift.lags[at] ** 2)
        # A channel that has moved by a share 2 − 2ρ of its power keeps ρ of itself.
        moved = np.outer(growth, drift.lags**2)
        kept = np.clip(1 - moved / 2, 0, 1)
        weights[:, t] *= kept[..., None]
        unexplained[:, t] = np.clip(unexplained[:, t] + np.minimum(moved, 1 - kept**2), 0, 2)
        unexplained[:, t] += np.maximum(1 - squared(turn), 0)
    # A port without such pilots may be another layer of a user that has them, or another user.
    unexplained[:, ~sends.any((1, 2))] += turned[:, None]
    wrong = misfit > 0
    weights[wrong], unexplained[wrong] = course.weights[wrong], course.unexplained[wrong]
    return course._replace(weights=weights, unexplained=unexplained), misfit


def _beyond_chance(values: Real, chance: Real, bias: Real, shape: Real) -> Real:
    """The multiple of `shape` that fits `values`, less what their two kinds of error could cause.

    `chance` is independent from value to value, and `bias` is not.
    """
    shape, bias, values = shape / chance, bias / chance, values / chance
    weights = shape - bias * (np.vecdot(bias, shape) / (1 + np.vecdot(bias, bias)))[:, None]
    precision = np.maximum(np.vecdot(weights, shape), TINY)  # That of generalised least squares.
    fitted, error = np.vecdot(weights, values) / precision, precision**-0.5
    beyond: Real = np.sign(fitted) * np.maximum(np.abs(fitted) - error, 0)
    return beyond
