"""The noise that a grid shows, and whether the caller's figure stands beside it.

No profile has the very shape of a channel. With many looks, one that takes a faint echo for noise
can be likelier than one that covers it. But whatever an explanation leaves, and whatever an empty
delay holds, is at least the noise, so the least of them all bounds it.
"""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.checks.findings import TOLERATED
from beamscore.method.grid.explain import survey
from beamscore.method.grid.explain.likelihood import Fit, Tried
from beamscore.method.grid.explain.priors import FAINTEST, WRONG_NOISE
from beamscore.method.grid.explain.survey import Survey
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Integer, Real

_FILLED = 0.05  # The share of a tile's directions that hold noise alone, if there are next to none.


class Shown(NamedTuple):
    """By one grid."""

    variance: float
    bounded: bool  # Whether that is a bound, which the likeliest explanations exceed.
    most: float  # That it could be.
    even: float  # Likewise, more or less, if every antenna has noise of its own.
    doubt: float  # The deviation of its logarithm.

    def overrules(self, given: float, odds: float) -> bool:
        """`odds` are the log-odds of any noise against the given one."""
        higher = odds + WRONG_NOISE > 0 and self.even > TOLERATED**0.7 * given
        lower = max(self.variance * TOLERATED, self.most * TOLERATED**0.5) < given
        return lower or (higher and self.variance > TOLERATED * max(given, FAINTEST))


class Bounds(NamedTuple):
    """From what each explanation leaves, by timing and SNR."""

    most: Real  # The factor to the most that the noise could be.
    usual: Real  # And from that to what it is as a rule.


def bounds(tried: Tried) -> Bounds:
    kept = sum(n * own.gains.sum(1) for n, own in zip(tried.numbers, tried.banks, strict=True))
    freedom = np.maximum(tried.samples - np.take(kept, tried.entry, 0), 0.1).ravel()
    margin = survey.margin(freedom * tried.share)
    return Bounds(margin / freedom, margin ** (survey.LUCK - 1))


def shown(
    fit: Fit, factors: Bounds, drawn: Integer, surveyed: Survey, unstructured: Real
) -> list[Shown]:
    """For explanations drawn with the noise unknown, and the weight of that with no structure."""
    tried, sums = fit.tried, np.zeros((*drawn.shape, 2))
    for energies, own, number in zip(fit.energies, tried.banks, tried.numbers, strict=True):
        add_channel_shares(energies, own.gains, tried.entry, drawn, number, sums)
    left = fit.left.reshape(len(drawn), -1)
    figures = noise_figures(left, fit.total, drawn, sums, *factors, tried.samples)
    each = figures.tolist(), surveyed.quiet.tolist(), unstructured.tolist()
    return list(map(_shown, *each))


def _shown(figures: list[float], quiet: list[float], unstructured: float) -> Shown:
    likeliest, doubt, spare, *tiles = figures
    bound, most = quiet[:2] if quiet[1] < tiles[1] else tiles
    # A channel that fills the tiles' window leaves the noise to the gaps that the whole band shows.
    filled = spare < _FILLED and unstructured < 0.5 and math.isfinite(quiet[2])
    variance = quiet[2] if filled else bound if most < likeliest else likeliest
    return Shown(variance, filled or most < likeliest, most, (quiet[2] * quiet[3]) ** 0.5, doubt)


@compiled
def add_channel_shares(
    energies: Real, gains: Real, entry: Integer, drawn: Integer, looks: int, sums: Real
) -> None:
    """To `sums` [grids, draws, 2]: the energy and the count of the directions that hold channel."""
    timing, snr = np.divmod(drawn, gains.shape[2])
    noisy = 1 - gains[entry[timing], :, snr]
    sums[..., 0] += np.vecdot(energies[np.arange(len(drawn))[:, None], timing], 1 - noisy**3)
    sums[..., 1] += looks * (1 - noisy**2).sum(2)


@compiled
def noise_figures(
    left: Real, total: Real, drawn: Integer, sums: Real, most: Real, usual: Real, samples: int
) -> Real:
    """[grids, 5]. The noise in the other directions, its doubt, and their share. Then the least
    noise that any explanation leaves, and the most that it could really be."""
    freedom, grids = samples - sums[..., 1], np.arange(len(left))
    noise = np.maximum(total[:, None] - sums[..., 0], 0) + left[grids[:, None], drawn] / samples
    noise /= freedom + 1
    doubt = np.sqrt(np.log(noise).var(1) + np.mean(1 / (freedom + 1), 1))
    best = (left * most).argmin(1)
    least = left[grids, best] * most[best]
    return np.stack(
        [noise.mean(1), doubt, freedom.mean(1) / samples, least * usual[best], least], 1
    )
