"""The noise floor among powers of which only some hold signal."""

import math
from functools import lru_cache

from beamscore.method.kernels.snapshot_sums import mean_below
from beamscore.method.ndarrays import Integer, Real


def quiet_mean(ordered: Real, looks: int, fewest: int) -> tuple[Real, Integer]:
    """For each sorted row, the mean of the powers that noise alone would explain, and their count.

    Each power is a mean of `looks` independent ones. The result is corrected for the noise that
    is left out with the signal.
    """
    return mean_below(ordered, *_cut(looks), fewest)


@lru_cache(maxsize=256)
def _cut(looks: int) -> tuple[float, float]:
    """Where to cut noise of unit power, and the mean of what lies below."""
    cut = 1 + 1.5 / looks**0.5
    return cut, _gamma_cdf(looks + 1, looks * cut) / _gamma_cdf(looks, looks * cut)


def _gamma_cdf(shape: int, x: float) -> float:
    return 1 - sum(math.exp(j * math.log(x) - x - math.lgamma(j + 1)) for j in range(shape))
