"""Whether what lies outside the pilots has a structure that noise would not have.

That shows a mistake or an interferer which is too faint to raise the residual's power by much.
Each score is N(0, 1) on noise that is independent from antenna to antenna, at any variances.
"""

from functools import lru_cache

import numpy as np

from beamscore.method.ndarrays import TINY, Complex, Flags, Real, mean_power, per_matrix
from beamscore.method.snapshot.pilots import Pilots

ROUNDING = 1e-11  # Of the power of y.
_FEWEST_ANTENNAS = 4
_FEW_SPARE = 8  # With more, a beam shows nothing that the Gram matrix does not.
_UNLIKELY = 3.8  # Deviations. All scores together raise about one false alarm in 2,000.
_HARMLESS = 1.3  # Times what noise gives, however sure.


def rotated(y: Complex, pilots: Pilots) -> tuple[Complex, Real]:
    """y at unit power, with its part within the pilots' span first, and the power that it had."""
    power = mean_power(y) + TINY
    unit = (y * per_matrix(np.minimum(power**-0.5, 1e30), y)).astype(np.complex64, copy=False)
    return unit @ pilots.basis, power


def has_structure(w: Complex, pilots: Pilots) -> Flags:
    """For matrices [..., n_rx, n_p] with spare pilots, as `rotated` gives them."""
    n_rx, n_tx, spare = w.shape[-2], len(pilots.matrix), pilots.spare
    gram, halves = w.conj().mT @ w, _halves(n_tx, spare)
    powers = np.square(np.abs(w)) @ halves  # Of each antenna, within the span and outside.
    within, outside = powers.sum(-2).T.astype(float) + TINY
    noise = outside / (n_rx * spare)
    # A phase that turns from pilot to pilot moves the channel out of their span, in a known way.
    reach, moved = (gram[..., :n_tx, :].reshape(*w.shape[:-2], -1) @ pilots.leak).T
    found: Flags = moved.imag**2 > _UNLIKELY**2 / 2 * noise * abs(reach)
    if n_rx >= _FEWEST_ANTENNAS:
        blocks = (halves.T @ np.square(np.abs(gram)) @ halves).T.astype(float) + TINY
        alone = (powers.mT @ powers).T.astype(float) + TINY  # What independent antennas give.
        # Does the residual come from the channel's directions, or from a few of its own?
        shared = _score(blocks[0, 1] / alone[0, 1], spare * (within**2 + TINY) / blocks[0, 0])
        own = 0 * shared
        if spare > 1:
            uneven = abs(blocks[1, 1] - outside**2 / spare) / (alone[1, 1] * (1 - 1 / spare))
            own = _score(uneven, (spare**2 - 1) / 2)
        found |= (shared + own > _UNLIKELY * 2**0.5) | (np.maximum(shared, own) > _UNLIKELY + 0.3)
        if spare <= _FEW_SPARE:
            beams = np.fft.fft(w[..., n_tx:], 2 * n_rx, -2)
            strongest = np.vecdot(beams, beams).real.max(-1) / outside
            found |= _score(strongest, spare) > _UNLIKELY + 1  # It is the best of many.
    found &= noise > ROUNDING
    return found


def _score(ratio: Real, looks: Real | float) -> Real:
    """Of a mean of powers over its expectation (Wilson and Hilferty)."""
    score: Real = (ratio ** (1 / 3) - 1 + 1 / (9 * looks)) * 3 * looks**0.5 * (ratio > _HARMLESS)
    return score


@lru_cache(maxsize=16)
def _halves(n_tx: int, spare: int) -> Real:
    return np.repeat(np.eye(2, dtype=np.float32), [n_tx, spare], 0)
