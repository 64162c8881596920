"""The odds of a spur, a jump or a rotation at every place, and of every way to bundle."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import steps
from beamscore.method.grid.explain.priors import FAINTEST, QUIRK
from beamscore.method.grid.explain.weigh import Weighed
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, squared

_ANTENNAS = 4  # Enough to show any quirk that matters.
_USUAL_FIT = 0.46  # Twice the median log-likelihood that one parameter gains from noise.
_ROUND = 30  # How much likelier an edge is at a round place.
_BUNDLES = 6, 8, 12, 16, 18, 24, 32, 36, 48, 60, 64, 72, 96, 128, 144, 192


class Odds(NamedTuple):
    """The log-odds of each quirk against none, for each grid."""

    lone: Real  # [grids, 3, positions]: a spur, a jump and a rotation.
    bundles: Real  # [grids, widths and starts]
    cross: Complex  # [grids, positions]: minus its phase is the likeliest rotation from there on.
    excess: Real  # Likewise: the residual's energy.

    @property
    def best(self) -> Real:
        largest = np.maximum.reduce
        best: Real = np.maximum(
            largest(self.lone, (1, 2)), largest(self.bundles, 1, initial=-np.inf)
        )
        return best


def weigh(
    y: Complex, residual: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed
) -> Odds:
    """For y as `steps` takes it, and the smooth explanations' residual."""
    step, (belief, members, starts, _, in_bundles) = -(-y.shape[1] // _ANTENNAS), beliefs(pattern)
    jumps = steps.jumps(y, step, pattern.window, tiling, weighed)
    cross = steps.crosses(y, step, pattern.window, tiling, weighed)
    places = _counts(tiling), tiling.inside, belief
    lone, excess = place_odds(
        residual, step, jumps, cross, weighed.observed, *places, _USUAL_FIT, FAINTEST
    )
    jump = lone[:, 1]
    bundles = np.add.reduceat(jump.take(members, 1), starts, 1) if len(starts) else jump[:, :0]
    return Odds(lone, bundles + in_bundles, cross, excess)


@remembered
def _counts(tiling: Tiling) -> Real:
    counts: Real = tiling.at.sum(0, np.float32)
    return counts


@compiled
def place_odds(
    residual: Complex,
    step: int,
    jumps: Real,
    crosses: Complex,
    noise: Real,
    pilots: Real,
    inside: Flags,
    belief: Real,
    usual_fit: float,
    faintest: float,
) -> tuple[Real, Real]:
    """`Odds.lone` and `excess`. `pilots` counts those at each position."""
    residual, noise = residual[:, ::step], np.maximum(noise, faintest)[:, None]
    # What an explanation misses of a channel is alike on neighbouring antennas.
    flat = residual.reshape(*residual.shape[:2], -1)
    covariance = (flat @ flat.conj().mT).astype(complex)
    total = covariance.trace(0, 1, 2).real + faintest
    apart = total**2 / (squared(covariance).sum((1, 2)) + faintest**2) / flat.shape[1]
    apart = np.minimum(apart, 1)[:, None]

    looks, excess = np.maximum(pilots * flat.shape[1], 1), squared(residual).sum((1, 2))
    ratio = np.maximum(excess / (looks * np.maximum(noise, _middle(excess / looks, pilots > 0))), 1)
    spur = apart * looks * (ratio - 1 - np.log(ratio))
    # What the smooth explanation lacks of the channel speaks for a quirk at every place alike.
    jump = (jumps - np.maximum(jumps.mean(1, keepdims=True), 0) * inside) * apart
    size = np.abs(crosses) * (2 / noise)
    rotation = size + crosses.real * (2 / noise)
    rotation /= np.maximum(_middle(rotation, inside) / usual_fit, 1)
    rotation -= np.log1p(2 * np.pi * size) / 2
    return (np.stack([spur, jump, rotation], 1) + belief).astype(np.float32), excess


def _middle(values: Real, where: Flags) -> Real:
    """The median, over those positions if there are any."""
    some = values[:, where] if where.any() else values
    return np.partition(some, some.shape[1] // 2)[:, some.shape[1] // 2, None]


class Beliefs(NamedTuple):
    lone: Real  # [3, positions]: in a spur, a jump and a rotation there.
    edges: Integer  # Of every way to bundle, one after another.
    starts: Integer  # [ways]: where each begins in those.
    widths: Integer
    bundles: Real


@remembered
def beliefs(pattern: Pattern) -> Beliefs:
    """Edges are likelier on whole resource blocks. One in four is at the band's centre, where
    toolboxes leave out a column."""
    origin, margin, count = pattern.origin, pattern.margin, len(pattern.weights)
    places = np.arange(count)
    blocks = ((places + origin) % 12 == 0) | ((places - margin) % 12 == 0)
    weight = 1 + _ROUND * np.sum([blocks, (places + origin) % 16 == 0], 0)
    weight += (2 * places == count) * (weight.sum() // 3)
    edges, widths, belief = [], [], []
    for width in _BUNDLES:
        for start in range(width if 2 * width <= count - margin else 0):
            own = places[margin + 1 : -margin][(start - margin - 1) % width :: width]
            usual = (start + origin) % math.gcd(width, 12) == 0 or start == margin % width
            if len(own) > 1:
                edges.append(own)
                widths.append(width)
                first = (start + origin) % width == 0
                belief.append(QUIRK - (0 if first else 2 if usual else 4 + math.log(width)))
    starts, step = np.cumsum([0, *map(len, edges)])[:-1], np.log(weight / weight.sum())
    lone = (QUIRK + np.array([np.full(count, -math.log(count)), step, step])).astype(np.float32)
    every = np.concatenate([places[:0], *edges])
    # The odds of jumps come with the belief in lone ones, which is taken out again.
    taken = [prior - lone[1, own].sum() for prior, own in zip(belief, edges, strict=True)]
    return Beliefs(lone, every, starts, np.array(widths), np.array(taken, np.float32))
