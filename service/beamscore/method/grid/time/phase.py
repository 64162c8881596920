"""A phase over the symbols, from noisy looks at some of them.

It is a ramp, from a frequency offset, plus a random walk, from phase noise. Both are zero at the
bursts of pilots that gave the channel. Their sizes are unknown, so several are weighed by their
likelihood, none at all among them.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain.priors import QUIRK
from beamscore.method.grid.layout import coverage
from beamscore.method.grid.time import walk as walks
from beamscore.method.grid.time.walk import Walk
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, softmax, squared

_SLOPES = np.array([1e-9, 0.003, 0.01, 0.03, 0.1, 0.3, 1])  # Deviations, in radians per symbol.
_STEPS = np.array([0, 0.005, 0.015, 0.04, 0.1, 0.25])
_RAMPS = np.linspace(-2, 2, 41)  # Radians from one look to the next.
_UNWRAPPED = 12.0  # The precision at which two phases are half a turn apart once in 10⁹.
_NEAREST = 5  # Looks that are too near a burst for the channel to have become another.
_ROUNDING = 1e-7  # The least variance of a look.
LONGEST_BURST = 4  # Symbols.


class Drift(NamedTuple):
    bursts: Real  # Their middles.
    lags: Real  # [n_sym]: from the nearest burst.
    ramp: Real  # Zero if there are several bursts, which show the offset themselves.
    walk: Walk


def describe(symbols: Integer, n_sym: int) -> Drift:
    """For a channel that comes from these symbols."""
    runs = coverage.bursts(symbols)
    bursts = [part for run in runs for part in np.array_split(run, -(-len(run) // LONGEST_BURST))]
    middles = np.array([burst.mean() for burst in bursts])
    lags = np.arange(n_sym)[:, None] - middles
    ramp = lags[:, 0] * (len(bursts) == 1)
    return Drift(middles, np.abs(lags).min(1), ramp, walks.pinned(middles, n_sym))


def mistaken(drift: Drift, at: Integer, gain: Complex, variance: Real, tones: Integer) -> Flags:
    """Whether it is likelier that other pilots were sent on the symbols `at`, with so many tones.

    `gain` [grids, looks] is ŷᴴy/ŷᴴŷ, which is 1 at the bursts. `variance` is what chance gives it.
    """
    slopes = _RAMPS / np.diff(at).min(initial=2) if len(drift.bursts) == 1 else np.zeros(1)
    odds = [
        np.logaddexp(
            _other_sequence(drift, at, *own, tones, slopes), _other_signs(drift, at, *own, slopes)
        )
        for own in zip(gain, variance, strict=True)
    ]
    wrong: Flags = np.array(odds) + QUIRK > 0
    return wrong


def _other_sequence(
    drift: Drift, at: Integer, gain: Complex, variance: Real, tones: Integer, slopes: Real
) -> Real:
    """The log-odds that the looks nearest a burst match nothing."""
    near = np.argsort(drift.lags[at], kind="stable")[:_NEAREST]
    gain, variance, at = gain[near], variance[near] + _ROUNDING, at[near]
    misses = squared(gain - np.exp(1j * np.outer(slopes, drift.ramp[at])))
    right = _gaussian(misses, variance + _STEPS[:, None, None] ** 2 * drift.lags[at]).sum(2)
    wrong = _gaussian(squared(gain), variance + 1 / tones[near]).sum()
    odds: Real = wrong - _log_mean(right.ravel())
    return odds


def _other_signs(drift: Drift, at: Integer, gain: Complex, variance: Real, slopes: Real) -> Real:
    """The log-odds that some steps from look to look, or half of them, lead to unrelated values."""
    order, ones = np.argsort(times := np.r_[at, drift.bursts]), np.ones_like(drift.bursts)
    gaps, values = np.diff(times[order]), np.r_[gain, ones][order]
    variances = np.r_[variance, 0 * ones][order] + _ROUNDING
    chance = variances[1:] + variances[:-1]
    steps = squared(values[1:] - values[:-1] * np.exp(1j * np.outer(slopes, gaps)))
    scale = np.maximum(squared(values[:-1]), 1)
    right = _gaussian(steps, chance + _STEPS[:, None, None] ** 2 * gaps * scale)
    wrong = _gaussian(steps, chance + 2 * scale)
    either = [
        np.logaddexp(right + np.log1p(-share), wrong + np.log(share)).sum(2)
        for share in (1 / (len(gaps) + 1), 0.5)
    ]
    odds: Real = _log_mean(np.ravel(either)) - _log_mean(right.sum(2).ravel())
    return odds


def follow(
    drift: Drift, at: Integer, match: Complex, energy: Real, noise: Real, error: Real
) -> Complex:
    """E[exp(iθ)], as [grids, n_sym].

    On the symbols `at`, `match` [grids, looks] is ŷᴴy and `energy` is ŷᴴŷ. `error` is ŷ's per
    entry, which is the same from symbol to symbol, as the noise [grids, 1] is not.
    """
    shared = np.sqrt(error / (2 * energy))
    precision = 1 / (noise / (2 * energy) + 1e-3 * shared**2 + _ROUNDING)
    guide = _guide(drift, at, match / energy * precision, precision)
    seen = guide + (match / energy * np.exp(-1j * guide)).imag

    # The slope and the shared error are two more unknowns, of which the looks are linear functions.
    looks = np.zeros((len(drift.lags), len(match), 4))
    looks[at] = np.stack(np.broadcast_arrays(drift.ramp[at], shared, seen, precision)).T
    mean, variance, gram, volume = walks.smooth(drift.walk, _STEPS, looks[..., :3], looks[..., 3])
    priors = np.zeros((len(_SLOPES), 2, 2))
    priors[:, 0, 0], priors[:, 1, 1] = _SLOPES**-2, 1
    covariance = np.linalg.inv(gram[:, :, None, :2, :2] + priors)  # [grids, steps, slopes, 2, 2]
    both = np.matvec(covariance, gram[:, :, None, :2, 2])
    likelihood = np.vecdot(both, gram[:, :, None, :2, 2]) - (gram[..., 2, 2] + volume)[..., None]
    likelihood = (likelihood + np.linalg.slogdet(covariance)[1]) / 2 - np.log(_SLOPES)
    likelihood[:, 0, 0] += np.log(likelihood[0].size)  # A still phase is as likely as all others.
    weights = softmax(likelihood.reshape(len(match), -1))[0].reshape(likelihood.shape)

    mean, variance = mean.transpose(1, 2, 3, 0), variance.transpose(1, 2, 3, 0)
    effects = np.outer([1, 0], drift.ramp) - mean[:, :, :2]
    phase = mean[:, :, 2:] + both @ effects
    variance = variance + (covariance @ effects[:, :, None] * effects[:, :, None]).sum(3)
    turn: Complex = np.einsum("bkl,bkls->bs", weights, np.exp(1j * phase - variance / 2))
    return turn


def _guide(drift: Drift, at: Integer, match: Complex, precision: Real) -> Real:
    """A rough phase with no wraps. Re(match·exp(−iθ)) is the log-likelihood of θ at each look."""
    one_burst, ramp = len(drift.bursts) == 1, np.zeros(match.shape)
    if one_burst:
        placed = np.zeros((len(match), 8 << len(drift.lags).bit_length()), complex)
        placed[:, at] = match
        slopes = 2 * np.pi * np.fft.fftfreq(placed.shape[1])
        within = np.abs(slopes) <= _RAMPS[-1] / np.diff(at).min(initial=2)
        slopes = slopes[within]
        fits = (np.fft.fft(placed)[:, within] * np.exp(1j * slopes * drift.bursts)).real
        slope = slopes[fits.argmax(1)] * (_log_mean(fits) > fits[:, 0])
        ramp = np.outer(slope, drift.ramp[at])

    # What it leaves, over as many neighbours as make a phase sure. Zero stands in for any missing.
    reach = (_UNWRAPPED / precision.mean(1, keepdims=True) / 2 + 0.5).clip(0, len(at)).astype(int)
    sums = np.cumulative_sum(match * np.exp(-1j * ramp), axis=1, include_initial=True)
    ends = (np.clip(np.arange(len(at)) + shift, 0, len(at)) for shift in (reach + 1, -reach))
    local = np.subtract(*(np.take_along_axis(sums, end, 1) for end in ends))
    left = np.angle(local + np.maximum(_UNWRAPPED - precision.sum(1, keepdims=True), 0))
    if one_burst:
        unwrapped = np.unwrap(left)
        left = unwrapped - (unwrapped - left)[:, drift.lags[at].argmin(), None]
    guide: Real = ramp + left
    return guide


def _gaussian(squares: Real, variance: Real) -> Real:
    """The log-likelihood of complex values with these squared distances from their mean."""
    likelihood: Real = -squares / variance - np.log(variance)
    return likelihood


def _log_mean(likelihoods: Real) -> Real:
    mean: Real = softmax(likelihoods)[1] - np.log(likelihoods.shape[-1])
    return mean
