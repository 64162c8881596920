"""A phase over the symbols, from noisy looks at some of them.

It is a ramp, from a frequency offset, plus a random walk, from phase noise. Both are zero at the
bursts of pilots that gave the channel. Their sizes are unknown, so several are weighed by their
likelihood, none at all among them.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.layout import coverage
from beamscore.method.ndarrays import Complex, Integer, Real

_SLOPES = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 1])  # Deviations, in radians per symbol.
_STEPS = np.array([0, 0.005, 0.015, 0.04, 0.1, 0.25])
_RAMPS = np.linspace(-1, 1, 81)
_CLEAR = 5.0  # The log-likelihood by which a ramp must beat none to guide the unwrapping.
_LARGEST_STEP = 0.5  # Of the channel, from one symbol to the next, beyond a steady turn.
_NEAREST = 5
LONGEST_BURST = 4  # Symbols.


class Drift(NamedTuple):
    bursts: Real  # Their middles.
    lags: Real  # [n_sym]: from the nearest burst.
    ramp: Real  # Zero if there are several bursts, which show the offset themselves.
    priors: Real  # [sizes, n_sym, n_sym]: the phase's covariance. The first is that of none.


def describe(symbols: Integer, n_sym: int) -> Drift:
    """For a channel that comes from these symbols."""
    runs = coverage.bursts(symbols)
    bursts = [part for run in runs for part in np.array_split(run, -(-len(run) // LONGEST_BURST))]
    times = np.r_[np.arange(n_sym), [burst.mean() for burst in bursts]]
    walk = 1e4 - np.abs(times[:, None] - times) / 2  # From a start that is all but unknown.
    cross = walk[:n_sym, n_sym:]
    pinned = walk[:n_sym, :n_sym] - cross @ np.linalg.solve(walk[n_sym:, n_sym:], cross.T)
    lags = times[:n_sym, None] - times[n_sym:]
    ramp = lags[:, 0] * (len(bursts) == 1)
    slopes, steps = (np.square(sizes).reshape(-1, 1, 1) for sizes in np.meshgrid(_SLOPES, _STEPS))
    priors = slopes * np.outer(ramp, ramp) + steps * pinned
    return Drift(times[n_sym:], np.abs(lags).min(1), ramp, priors)


def jumps(drift: Drift, at: Integer, gain: Complex, variance: Real) -> bool:
    """Whether ŷᴴy/ŷᴴŷ on the symbols `at` changes more abruptly than a phase or a channel can.

    It is 1 at the bursts. `variance` is what chance gives it.
    """
    ones = np.ones_like(drift.bursts)
    slopes = _slopes(at) if len(ones) == 1 else np.zeros(1)
    near = np.argsort(drift.lags[at], kind="stable")[:_NEAREST]
    precision = 1 / variance[near]
    kept = (np.exp(-1j * np.outer(slopes, drift.ramp[at[near]])) @ (gain[near] * precision)).real
    least = 1 - _LARGEST_STEP / 2 * drift.lags[at[near]].mean() ** 0.5
    if kept.max() / precision.sum() + 2 / precision.sum() ** 0.5 < least:
        return True  # Another sequence, which matches nothing.

    order = np.argsort(times := np.r_[at, drift.bursts])
    gaps, values = np.diff(times[order]), np.r_[gain, ones][order]
    variances = np.r_[variance, 1e-3 * ones][order]
    chance = variances[1:] + variances[:-1]
    steps = np.abs(values[1:] - values[:-1] * np.exp(1j * np.outer(slopes, gaps)))
    allowed = _LARGEST_STEP * gaps**0.5 * np.maximum(np.abs(values[:-1]), 1)
    # One large step shows a wrong sign, and many smaller ones show the same under more noise.
    single = (steps > allowed + (chance * (6 + np.log(len(gaps)))) ** 0.5).any(1)
    beyond = (steps**2 - allowed**2 / 2) / chance - 1
    return bool(np.all(single | (beyond.sum(1) > 5 * len(gaps) ** 0.5 + 3)))


def follow(
    drift: Drift, at: Integer, match: Complex, energy: Real, noise: float, error: Real
) -> tuple[Complex, Real]:
    """E[exp(iθ)] on every symbol, and its variance.

    On the symbols `at`, `match` is ŷᴴy and `energy` is ŷᴴŷ. `error` is ŷ's per entry, which is the
    same from symbol to symbol, as the noise is not.
    """
    ramps = np.outer(_slopes(at), drift.ramp[at])
    fits = (np.exp(-1j * ramps) @ match).real * (2 / (noise + error.sum()))
    guide = ramps[fits.argmax()] * (fits.max() - fits[len(fits) // 2] > _CLEAR)
    near = match * np.exp(-1j * guide)
    seen = guide + np.arctan2(near.imag, np.maximum(near.real, energy / 2))

    shared = np.sqrt(error / (2 * energy))
    blur = np.diag(noise / (2 * energy) + 1e-3 * shared**2 + 1e-7) + np.outer(shared, shared)
    priors, cross = drift.priors, drift.priors[:, :, at]
    inverse = np.linalg.inv(cross[:, at] + blur)
    gains = cross @ inverse
    variances = np.maximum(priors.diagonal(0, 1, 2) - np.vecdot(gains, cross), 0)
    likelihood = (np.linalg.slogdet(inverse)[1] - inverse @ seen @ seen) / 2
    likelihood[0] += np.log(len(priors))  # A still phase is as likely as all the others.
    weights = np.exp(likelihood - likelihood.max())
    turn: Complex = weights / weights.sum() @ np.exp(1j * (gains @ seen) - variances / 2)
    return turn, np.maximum(1 - np.square(np.abs(turn)), 0)


def _slopes(at: Integer) -> Real:
    """In radians per symbol, as far as looks at these symbols tell them apart."""
    slopes: Real = _RAMPS * 2 / np.diff(at).min(initial=2)
    return slopes
