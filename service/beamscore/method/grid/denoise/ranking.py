"""The delays that are worth the network's time."""

import math

import numpy as np

from beamscore.method.grid.explain.survey import DELAYS_PER_LOOK
from beamscore.method.ndarrays import Integer, Real

_STRETCHES = 1, 17, 81  # Of delays, over which power may stand out.
_FEWEST = 24


def rank(profile: Real, antennas: int) -> tuple[Integer, Integer]:
    """The delays by how far they stand out of the noise, and how many to take.

    `profile` is the windowed spectrum's mean power, [grids, streams, delays]. The count is one of a
    few, so that a batch has few shapes.
    """
    grids, streams, width = profile.shape
    if width <= 2 * _FEWEST:
        return np.arange(width)[None].repeat(grids, 0), np.full(grids, width)
    deviations = (profile - 1) * antennas**0.5
    pooled = deviations.sum(1) * streams**-0.5
    score = np.maximum(pooled, deviations.max(1) - math.log(2 * streams))
    sums = np.zeros((grids, width + _STRETCHES[-1]), np.float32)
    sums[:, _STRETCHES[-1] // 2 + 1 :][:, :width] = np.minimum(pooled, 5)
    sums = sums.cumsum(1)
    for span in _STRETCHES[1 : 2 + (antennas * streams <= 8)]:
        first = (_STRETCHES[-1] - span) // 2
        stretch = sums[:, first + span :][:, :width] - sums[:, first:][:, :width]
        np.maximum(score, stretch * (span * DELAYS_PER_LOOK) ** -0.5, out=score)
    score[:, 1:] = np.maximum(score[:, 1:], score[:, :-1])
    score[:, :-1] = np.maximum(score[:, :-1], score[:, 1:])
    wanted = np.maximum((score > 1.5 + 0.25 * math.log2(width / 32)).sum(1), _FEWEST)
    step = 2 ** (np.log2(wanted).astype(int) - 1 - (profile[0].size * antennas > 8192))
    return np.argsort(-score, kind="stable"), np.minimum(-(-wanted // step) * step, width)
