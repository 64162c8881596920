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
from beamscore.method.grid.explain.likelihood import Fit, Tried, Weights
from beamscore.method.grid.explain.priors import FAINTEST, SNRS, WRONG_NOISE
from beamscore.method.ndarrays import Real

# The share of a tile's directions that hold noise alone. With fewer than the first, a profile's
# misfit outweighs the noise there, and the whole band's quietest delays decide. They fade out.
_FILLED, _AMPLE = 0.2, 0.4


class Bounds(NamedTuple):
    """From what each explanation leaves, by timing and SNR."""

    most: Real  # The factor to the most that the noise could be.
    usual: Real  # And from that to what it is as a rule.


def bounds(tried: Tried) -> Bounds:
    kept = sum(n * own.freedom for n, own in zip(tried.numbers, tried.banks, strict=True))
    freedom = np.maximum(tried.samples - np.take(kept, tried.entry, 0), 0.1)
    margin = survey.margin(freedom * tried.share)
    return Bounds((margin / freedom).astype("f"), (margin ** (survey.LUCK - 1)).astype("f"))


class Shown(NamedTuple):
    """By the tiles, with the noise unknown. Each field is [grids]."""

    likeliest: Real  # The noise in the directions that the draws leave free of channel.
    doubt: Real  # The deviation of its logarithm.
    spare: Real  # Those directions' share.
    bound: Real  # The least noise that any explanation leaves.
    most: Real  # That it could really be.
    unstructured: Real  # The weight of that explanation.
    presence: Real  # The log-odds of a smooth channel against white noise alone.
    any_noise: Real  # The log-odds of that against the given one.


def shown(fit: Fit, factors: Bounds, free: Weights, told: Weights) -> Shown:
    tried, grids = fit.tried, np.arange(len(fit.total))
    (timing, snr), energy, freedom = np.divmod(free.drawn, len(SNRS)), fit.total[:, None], 0
    for energies, own, number in zip(fit.energies, tried.banks, tried.numbers, strict=True):
        noisy = 1 / (1 + own.values[tried.entry[timing]] * SNRS[snr, None])
        energy = energy - np.vecdot(energies[grids[:, None], timing], 1 - noisy**3)
        freedom = freedom - number * (1 - noisy**2).sum(2)
    spare, left = tried.samples + np.asarray(freedom), fit.left.reshape(len(grids), -1)
    noise = (np.maximum(energy, 0) + left[grids[:, None], free.drawn] / tried.samples) / (spare + 1)
    most = left * factors.most.ravel()
    white = tried.over_all_noise - tried.share * tried.samples * np.log(fit.total)
    return Shown(
        noise.mean(1),
        np.sqrt(np.log(noise).var(1) + np.mean(1 / (spare + 1), 1)),
        spare.mean(1) / tried.samples,
        most.min(1) * factors.usual.take(most.argmin(1)),
        most.min(1),
        free.by_timing[:, -1],
        free.smooth - white,
        free.evidence - told.evidence,
    )


class Level(NamedTuple):
    """Of one grid's noise."""

    settled: float  # What the explanations are drawn under, or NaN if each has its own.
    revised: bool  # Whether that differs from what was given.
    overruled: bool
    noise: float  # As given, unless it is overruled.
    observed: float
    quietest: float  # About the most that the whole band's quietest delays allow it to be.


def level(given: float, quiet: list[float], figures: tuple[float, ...]) -> Level:
    """From one grid's `Survey.quiet`, and its fields of `Shown`."""
    likeliest, _, spare, bound, most, unstructured, _, any_noise = figures
    if quiet[1] < most:
        bound, most = quiet[:2]
    bounded, even = most < likeliest, (quiet[2] * quiet[3]) ** 0.5
    # Few looks leave `bound` far below `most`. It counts as far as the likeliest is contradicted.
    observed = max(bound, most * (most / likeliest) ** 2) if bounded else likeliest
    if spare < _AMPLE and unstructured < 0.5 and math.isfinite(quiet[2]):
        weight = min((_AMPLE - spare) / (_AMPLE - _FILLED), 1)
        bounded, observed = True, min(quiet[2], most) ** weight * observed ** (1 - weight)

    higher = any_noise + WRONG_NOISE > 0 and even > TOLERATED**0.7 * given
    lower = max(observed * TOLERATED, most * TOLERATED**0.5) < given
    overruled = lower or (higher and observed > TOLERATED * max(given, FAINTEST))
    if not (overruled or math.isnan(given)):
        return Level(given, False, False, max(given, FAINTEST), observed, even)
    noise = max(observed, FAINTEST)
    settled = noise if bounded else math.nan
    return Level(settled, overruled or bounded, overruled, noise, observed, even)
