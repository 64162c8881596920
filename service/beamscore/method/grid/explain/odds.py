"""The odds of a spur, a jump or a rotation at every place, and of every way to bundle."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.explain import directions, steps
from beamscore.method.grid.explain.directions import Evenness
from beamscore.method.grid.explain.posterior import Filter, Posterior, filters
from beamscore.method.grid.explain.priors import FAINTEST, QUIRK
from beamscore.method.grid.explain.steps import Outline
from beamscore.method.grid.explain.weigh import Weighed
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, squared

ENOUGH = 4  # Antennas, to show any quirk that matters.
USUAL_FIT = 0.46  # Twice the median log-likelihood that one parameter gains from noise.
_ROUND = 30  # How much likelier an edge is at a round place.
_BUNDLES = 6, 8, 12, 16, 18, 24, 32, 36, 48, 60, 64, 72, 96, 128, 144, 192


class Odds(NamedTuple):
    """The log-odds of each quirk against none, for each grid."""

    lone: Real  # [grids, 3, positions]: a spur, a jump and a rotation.
    bundles: Real  # [grids, ways]
    best: Real  # Of them all.
    cross: Complex  # [grids, positions]: minus its phase is the likeliest rotation from there on.
    excess: Real  # Likewise: the residual's energy.
    evenness: Evenness


class Beliefs(NamedTuple):
    lone: Real  # [3, positions]: in a spur, a jump and a rotation there.
    bundles: Real  # [ways], less those in as many lone jumps.
    firsts: Integer  # [ways]: each has its edges from this position on, a width apart, until `end`.
    widths: Integer
    end: int

    def edges(self, way: int) -> range:
        return range(self.firsts[way], self.end, self.widths[way])


def weigh(
    y: Complex, found: Posterior, pattern: Pattern, tiling: Tiling, weighed: Weighed, told: bool
) -> Odds:
    """For y and its smooth explanations. If the jumps are `told`, no others are believed in."""
    keys = zip(weighed.draws.outline.tolist(), weighed.spread.tolist(), strict=True)
    outlines = [steps.outline(tiling, pattern.window, *key) for key in keys]
    kinds = filters(pattern, tiling, weighed)
    return quirk_odds(y, found, weighed, tiling, kinds, outlines, beliefs(pattern, told))


@compiled
def quirk_odds(
    y: Complex,
    found: Posterior,
    weighed: Weighed,
    tiling: Tiling,
    kinds: list[list[Filter]],
    outlines: list[Outline],
    belief: Beliefs,
) -> Odds:
    step, draws, parts = -(-y.shape[1] // ENOUGH), weighed.draws, []
    for g, (own, outline) in enumerate(zip(kinds, outlines, strict=True)):
        some, middle, centre = y[g, ::step], (g, draws.snr.shape[1] // 2), weighed.centre[g]
        onset, profile, snr = centre + draws.onset[middle], draws.profile[middle], draws.snr[middle]
        cross = steps.crosses(some, onset, own, profile, snr)
        at_steps = steps.jumps(some, centre, own, outline), cross
        lone, excess = _by_place(found.residual[g, ::step], *at_steps, weighed.observed[g], tiling)
        lone = (lone + belief.lone).astype(np.float32)
        bundles = _by_way(lone[1], belief)
        best = np.array([max(lone.max(), bundles.max(initial=-np.inf))], float)
        evenness = directions.evenness(found.residual[g], found.absorbed[g], tiling)
        parts.append(Odds(lone[None], bundles[None], best, cross[None], excess[None], evenness))
    return batches.join(parts)


def _by_place(
    residual: Complex, jumps: Real, cross: Complex, noise: float, tiling: Tiling
) -> tuple[Real, Real]:
    """One grid's `Odds.lone` before any belief, and its `excess`."""
    # What an explanation misses of a channel is alike on neighbouring antennas.
    apart, noise = independence(residual), max(noise, FAINTEST)
    pilots, excess = tiling.at.sum(0), squared(residual).sum((0, 1))
    looks = np.maximum(pilots * len(residual), 1)
    ratio = np.maximum(excess / (looks * max(noise, _middle(excess / looks, pilots > 0))), 1)
    spur = apart * looks * (ratio - 1 - np.log(ratio))
    # What the smooth explanation lacks of the channel speaks for a quirk at every place alike.
    jump = (jumps - max(jumps.mean(), 0) * tiling.inside) * apart
    size = np.abs(cross) * (2 / noise)
    rotation = size + cross.real * (2 / noise)
    rotation /= max(_middle(rotation, tiling.inside) / USUAL_FIT, 1)
    return np.stack([spur, jump, rotation - np.log1p(2 * np.pi * size) / 2]), excess


def independence(values: Complex) -> float:
    """As many independent looks as the antennas are, over their count."""
    flat = values.reshape(len(values), -1)
    covariance = (flat @ flat.conj().T).astype(complex)
    total = covariance.trace().real + FAINTEST
    return float(min(total**2 / (squared(covariance).sum() + FAINTEST**2) / len(flat), 1))


def _middle(values: Real, where: Flags) -> float:
    """The median, over those positions if there are any."""
    some = values[where] if where.any() else values
    return float(np.partition(some, len(some) // 2)[len(some) // 2])


def _by_way(jump: Real, belief: Beliefs) -> Real:
    odds = belief.bundles.copy()
    for width in np.unique(belief.widths).tolist():
        own = belief.widths == width
        places = np.arange(belief.firsts.min(), belief.end)
        odds[own] += np.bincount(places % width, jump[places], width)[belief.firsts[own] % width]
    return odds


@remembered
def beliefs(pattern: Pattern, told: bool) -> Beliefs:
    """Edges are likelier on whole resource blocks. One in four is at the band's centre, where
    toolboxes leave out a column."""
    origin, margin, count = pattern.origin, pattern.margin, len(pattern.weights)
    places = np.arange(count)
    blocks = ((places + origin) % 12 == 0) | ((places - margin) % 12 == 0)
    weight = 1 + _ROUND * np.sum([blocks, (places + origin) % 16 == 0], 0)
    # The outermost pilots may be short of the band's ends, and half a band is half blocks.
    near = np.abs(2 * places - count) < margin
    centre = near & ((places + origin) % 6 == 0)
    weight += (centre if centre.any() else 2 * places == count) * (weight.sum() // 3)
    step = np.log(weight / weight.sum()) + (-np.inf if told else 0)
    lone = (QUIRK + np.array([np.full(count, -math.log(count)), step, step])).astype(np.float32)
    ways = []
    for width in () if told else _BUNDLES:
        for start in range(width if 2 * width <= count - margin else 0):
            edges = places[margin + 1 : -margin][(start - margin - 1) % width :: width]
            usual = (start + origin) % 12 == width % 12 == 0 or start == margin % width
            odd = 0 if (start + origin) % width == 0 else 2 if usual else 4 + math.log(width)
            if len(edges):
                ways.append((QUIRK - odd - lone[1, edges].sum(), edges[0], width))
    belief, firsts, widths = np.reshape(ways, (-1, 3)).T
    return Beliefs(lone, belief.astype("f"), firsts.astype(int), widths.astype(int), count - margin)
