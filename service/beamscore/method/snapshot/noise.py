"""The noise variance of matrices that came without one.

Spare pilots measure it. Otherwise the floor is taken for noise only in a matrix that shows itself
sparse, or whose batch shows that same floor to be noise. Any other is left as least squares: a
wrong guess can cost tens of dB there, where a right one gains a few.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.checks.findings import Finding
from beamscore.method.ndarrays import TINY, Flags, Integer, Real, either
from beamscore.method.snapshot.floor import FEWEST_BEAMS, LARGE, SIGNIFICANT, Survey
from beamscore.method.snapshot.pilots import Pilots
from beamscore.method.stopwatch import stage

FEWEST_SPARE = 16  # Entries of the residual that make it worth trusting alone.
_DIFFUSE = 1e-3  # The share of a channel that lies in its quietest beams, on average in training.
_WEAK = 1.5  # Total power over the floor, below which structure is hard to see.

_SURE, _GUESSED, _UNCERTAIN = np.array([0, Finding.NOISE_GUESSED, Finding.NOISE_UNCERTAIN])


class Guess(NamedTuple):
    """Per matrix."""

    variance: Real  # To denoise with: next to nothing where the noise is uncertain.
    reported: Real
    findings: Integer


@stage("noise")
def guess(found: Survey, n_rx: int, pilots: Pilots, channel_power: Real | None) -> Guess:
    n_tx = len(pilots.matrix)
    entries, spare = n_rx * n_tx, n_rx * pilots.spare
    floor, total = found.floor, found.total
    if spare >= FEWEST_SPARE:
        # The floor rests on more entries, but may hold signal. It counts only where it agrees.
        agrees = floor < found.residual * (1 + 2 / spare**0.5)
        agrees &= (total < _WEAK * floor) | (floor < found.residual)
        weight = agrees * entries / (entries + 4 * spare)
        variance = found.residual + weight * (floor - found.residual) + TINY
        return Guess(variance, variance, np.zeros(floor.shape, int))

    structured = found.structure > SIGNIFICANT
    large = np.bool_(entries >= LARGE)
    trusted = structured & (found.direct | large) & ~found.deep
    sure = trusted & found.direct & large
    if floor.size > 1 and max(n_rx, n_tx) >= FEWEST_BEAMS:
        mostly_sure, trusted = (
            sure.sum() > trusted.sum() / 2,
            trusted | _faint_together(found, entries),
        )
        shared = _shares_the_floor(found, trusted, entries)
        sure |= shared & mostly_sure
        trusted |= shared
    if channel_power is not None:
        # A caller who knows the channel power has said how much of a white matrix is signal.
        rest = total - channel_power * pilots.signal_gain
        clear = ~structured & (rest > total * min(4 / entries**0.5, 0.9))
        floor, trusted, sure = np.where(clear, rest, floor), trusted | clear, sure | clear
    reported = noise_in(floor, either(trusted, total, 0 * total)) + TINY
    findings = either(trusted, either(sure, _SURE, _GUESSED), _UNCERTAIN)
    return Guess(either(trusted, reported, 1e-6 * reported), reported, findings)


def noise_in(floor: Real, total: Real) -> Real:
    """The floor, less the channel's usual share of it."""
    return floor * (floor / (floor + _DIFFUSE * total + TINY))


def _shares_the_floor(found: Survey, trusted: Flags, entries: int) -> Flags:
    """One receiver has one noise variance: the floors that equal that of the trusted matrices."""
    if trusted.sum() < max(0.15 * len(trusted), 3):
        return np.zeros_like(trusted)
    ratio = found.floor / (np.median(found.floor[trusted]) + TINY)
    tolerance = np.where(found.structure > SIGNIFICANT, 2.5, np.exp(5 / entries**0.5))
    shared: Flags = (ratio < tolerance) & (ratio * 3.5 > 1)
    # Floors that differ from matrix to matrix are the channels' own.
    return shared & (np.mean(shared) > 0.8)


def _faint_together(found: Survey, entries: int) -> Flags:
    """Matrices of one power that each look white, and together show a trace of a sparse channel."""
    weak = found.total < _WEAK * found.floor
    if entries < 128 or not weak.any():
        return np.zeros_like(weak)
    weak &= np.abs(found.total / np.median(found.total[weak]) - 1) < 0.1 + 5 / entries**0.5
    scores = found.structure[weak].clip(-SIGNIFICANT, SIGNIFICANT)
    faint = entries >= LARGE or scores.sum() < 2.5 * len(scores)
    return weak & bool(faint and scores.sum() > (SIGNIFICANT + 0.5) * len(scores) ** 0.5)
