"""Symbols with a few pilots only, as in Wi-Fi's data or 5G's PT-RS, which show how the phase turns.

They are too few to show a channel. So the channel comes from the other symbols, and these give
each port a phase for every symbol, and a measure of the change that no phase explains.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import coverage
from beamscore.method.grid.motion import Motion
from beamscore.method.grid.pattern import Pattern
from beamscore.method.grid.phase import Drift, follow, jumps
from beamscore.method.grid.ports import antenna_parts, to_positions
from beamscore.method.grid.posterior import Posterior
from beamscore.method.ndarrays import Complex, Flags, Integer, Real
from beamscore.method.stopwatch import stage

_FEW = 0.2  # Of the pilots in the fullest symbol.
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


class Tracked(NamedTuple):
    tones: Tones
    y: Complex  # [antennas, symbols, subcarriers], and zero where no port sends.


def tracking_rows(sends: Flags) -> Flags:
    """The rows of [n_tx, rows, n_sc] with few pilots, all in bands that the other rows cover."""
    counts = sends.any(0).sum(1)
    few: Flags = counts <= _FEW * counts.max()
    if not few.any():
        return few
    for port in sends:
        full = port[~few].any(0)
        if not full.any() or (port[few].any(0) & ~coverage.covered(full)).any():
            return np.zeros_like(few)
    return few


@stage("inverse")
def track(
    tracked: Tracked, found: Posterior, pattern: Pattern, motion: Motion, noise: float
) -> tuple[Motion, float]:
    """`motion`, corrected by the tracking pilots. The other arguments are in the units of y.

    If they cannot be the pilots that were sent, it is left as it is, and comes with the power per
    entry that they leave unexplained.
    """
    (symbols, _, pilots, drift), y = tracked
    fit, sends = predict(tracked.tones, found, pattern, motion), pilots != 0
    match, strength = np.sum(fit.conj() * y, 0), np.square(np.abs(fit)).sum(0)
    gains = np.square(np.abs(pilots) * pattern.units[:, None, None])
    errors = np.square(np.abs(motion.weights[:, symbols])) @ found.error
    known = np.einsum("ts,tsk->sk", errors, gains)  # What the estimate's own error leaves.
    power = np.tensordot(pattern.membership @ np.abs(found.covariance.diagonal()), gains, 1)

    weights, unexplained = motion.weights.copy(), motion.unexplained.copy()
    turned = np.zeros(pattern.n_sym)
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
            return motion, float(np.sum(received - 2 * c.real + energy) / entries.sum())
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
    return motion._replace(weights=weights, unexplained=unexplained), 0.0


def predict(tones: Tones, found: Posterior, pattern: Pattern, motion: Motion) -> Complex:
    """What the tracking pilots would bring without noise, like `Tracked.y`."""
    sent = tones.pilots * pattern.units[:, None, None]
    mixing = np.einsum("tsj,tsk->sjk", motion.weights[:, tones.symbols], sent)
    positions, n_fft = tones.subcarriers - pattern.origin, pattern.n_fft
    parts = antenna_parts(found.x, n_fft)
    responses = (to_positions(found.x[p], found.delays, n_fft)[..., positions] for p in parts)
    return np.concatenate([np.einsum("sjk,rjk->rsk", mixing, each) for each in responses])


def _beyond_chance(values: Real, chance: Real, bias: Real, shape: Real) -> float:
    """The multiple of `shape` that fits `values`, less what their two kinds of error could cause.

    `chance` is independent from value to value, and `bias` is not.
    """
    weights = shape / (shape @ shape + 1e-20)
    fitted, error = weights @ values, np.linalg.norm(weights * chance) + weights @ bias
    return float(np.sign(fitted) * max(abs(fitted) - error, 0))
