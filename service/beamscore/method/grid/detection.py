"""Whether a delay profile shows a channel at all."""

import math

import numpy as np

from beamscore.method.grid import support
from beamscore.method.grid.decorrelate import Decorrelated
from beamscore.method.grid.pattern import Pattern
from beamscore.method.ndarrays import Real

_SPREAD = 0.3  # Of the mean excess: the least that wrong pilots leave in the quieter half.


def has_channel(seen: Decorrelated, margin: float = 2.0) -> bool:
    """Whether some delays stand out by more than the rest vary among themselves."""
    pooled = seen.profile.mean(0) + 1e-30
    fifth, median = np.partition(pooled, places := (len(pooled) // 5, len(pooled) // 2))[[*places]]
    if pooled.mean() > 30 * fifth:
        return True
    scores = np.cbrt(pooled / median) - 1
    spread = max(1.5 * float(np.median(np.abs(scores))), _deviation(seen))
    return _standing_out(scores / spread) > margin


def has_trace(seen: Decorrelated, pattern: Pattern) -> bool:
    """Whether some delays stand out a little from what is taken to be white noise."""
    steady = seen._replace(profile=seen.profile[pattern.mode == 0])  # The other modes hold less.
    pooled = steady.profile.mean(0) + 1e-30
    scores = (np.cbrt(pooled / pooled.mean()) - 1) / _deviation(steady)
    return _standing_out(scores - scores.mean()) > 1.5


def is_spread(seen: Decorrelated, noise: float) -> bool:
    """Whether power beyond the noise lies at all delays alike, which a channel's does not."""
    width = seen.profile.shape[1]
    span = width // 4 * 2 + 1
    if seen.profile[:, -span:].sum() < _SPREAD * span / width * seen.profile.sum():
        return False  # As for most channels, and much quicker to see.
    pooled = seen.profile.mean(0)
    quieter = float(support.smooth(pooled, span).min()) - noise
    excess, looks = float(pooled.mean()) - noise, seen.profile.size / support.DELAYS_PER_LOOK / 2
    chance = noise / (seen.antennas * looks) ** 0.5
    share = _SPREAD + 2 / width  # A path leaks into a good part of a narrow window.
    if excess < 0.2 * noise + 3 * chance or quieter < max(share * excess, 2 * chance):
        return False
    # A channel from one direction is spread alike on every antenna, so its power varies widely.
    gap = support.gap(seen.profile)
    above = gap.power - noise * (1 - 3 / (seen.antennas * gap.looks) ** 0.5)
    if gap._replace(power=above).rules_out(excess, 1, 2):
        return False
    return not has_channel(seen, 5 if seen.floor.ragged else 2)


def _deviation(seen: Decorrelated) -> float:
    """Of the cube root of white noise's mean power, which is nearly Gaussian (Wilson, Hilferty)."""
    return float(1 / (3 * (seen.antennas * len(seen.profile)) ** 0.5))


def _standing_out(scores: Real) -> float:
    """By how much the highest stretch of unit Gaussian scores exceeds what chance gives."""
    best = -math.inf
    for span in {1, len(scores) // 16 * 2 + 1, len(scores) // 6 * 2 + 1}:
        gain = max(span / support.DELAYS_PER_LOOK, 1) ** 0.5
        chance = math.sqrt(2 * math.log(len(scores) / max(span, 2) + 1))
        best = max(best, float(support.smooth(scores, span).max()) * gain - chance)
    return best
