"""Explanations that differ from a smooth one in a few places: spurs, rotations and jumps."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import steps
from beamscore.method.grid.explain.priors import FAINTEST, QUIRK
from beamscore.method.grid.explain.weigh import Weighed
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Complex, Integer, Real, softmax, squared

_ANTENNAS = 4  # Enough to show any quirk that matters.
_BEHIND, _WIDTHS = 6, 3  # Places this many times below the best wait, as do more widths.
_USUAL_FIT = 0.46  # Twice the median log-likelihood that one parameter gains from noise.
_ROUND = 30  # How much likelier an edge is at a round place.
_BUNDLES = 6, 8, 12, 16, 18, 24, 32, 36, 48, 60, 64, 72, 96, 128, 144, 192


class Quirks(NamedTuple):
    """Those of one grid, by position."""

    jumps: tuple[int, ...] = ()  # The channel is new from each of these on.
    spurs: tuple[int, ...] = ()  # What these hold is not to be trusted.
    rotation: Complex | None = None  # The expected factor of the channel.


class Odds(NamedTuple):
    """The log-odds of each quirk against none, for each grid."""

    spur: Real  # [grids, positions]
    jump: Real
    rotation: Real
    bundles: Real  # [grids, widths and starts]
    angle: Real  # [grids, positions]: the likeliest rotation from there on.
    excess: Real  # Likewise: the residual's energy.

    @property
    def best(self) -> Real:
        return np.stack([odds.max(1, initial=-np.inf) for odds in self[:4]], 1)


def weigh(
    y: Complex, residual: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed
) -> Odds:
    """For y as `steps` takes it, and the smooth explanations' residual."""
    step = -(-y.shape[1] // _ANTENNAS)
    y, residual = y[:, ::step], residual[:, ::step]
    noise = np.maximum(weighed.observed, FAINTEST)[:, None]
    # What an explanation misses of a channel is alike on neighbouring antennas.
    flat = residual.reshape(*y.shape[:2], -1)
    covariance = flat @ flat.conj().mT
    total = covariance.trace(0, 1, 2).real.astype(float) + FAINTEST
    apart = (total**2 / (squared(covariance).sum((1, 2)) + FAINTEST**2))[:, None] / y.shape[1]
    apart = np.minimum(apart, 1)

    looks = np.maximum((tiling.residual >= 0).sum(0) * y.shape[1], 1)
    excess = squared(residual).sum((1, 2))
    usual = _middle(excess / looks, tiling.residual)
    ratio = np.maximum(excess / (looks * np.maximum(noise, usual)), 1)
    spur = apart * looks * (ratio - 1 - np.log(ratio)) + (QUIRK - math.log(len(looks)))

    jump = steps.jumps(y, pattern, tiling, weighed)
    cross = steps.crosses(y, pattern, tiling, weighed)
    # What the smooth explanation lacks of the channel speaks for a quirk at every place alike.
    size = np.abs(cross) * (2 / noise)
    rotation = size + cross.real * (2 / noise)
    rotation /= np.maximum(_middle(rotation, tiling.places) / _USUAL_FIT, 1)
    rotation -= np.log1p(2 * np.pi * size) / 2
    jump -= np.maximum(jump.mean(1, keepdims=True), 0) * (tiling.places.max(0) >= 0)
    jump *= apart
    lone, members, starts, _, belief = _beliefs(pattern)
    bundles = np.add.reduceat(jump.take(members, 1), starts, 1) if len(starts) else jump[:, :0]
    return Odds(spur, jump + lone, rotation + lone, bundles + belief, np.angle(-cross), excess)


def _middle(values: Real, index: Integer) -> Real:
    """The median, over the positions that a tiling's index gives a value."""
    where = index.max(0) >= 0
    some = values[:, where] if where.any() else values
    return np.partition(some, some.shape[1] // 2)[:, some.shape[1] // 2, None]


def candidates(quirks: Quirks, odds: Odds, pattern: Pattern, tiling: Tiling) -> list[Quirks]:
    """`quirks` with one more, of the kind that the `odds` of one grid speak for most."""
    spur, jump, rotation, bundles, angle, excess = (values[0] for values in odds)
    best = float(odds.best.max())
    if best <= 0:
        return []
    if odds.best[0, 0] == best:
        # The neighbours of a spur have some of it in their residual.
        spurs = np.flatnonzero((spur > 0) & (excess > excess[spur > 0].max() / 4)).tolist()
        spurs = sorted({*quirks.spurs, *spurs})
        enough = np.delete(pattern.pilots, spurs, 2).any((1, 2)).all()
        return [quirks._replace(spurs=tuple(spurs))] if enough else []

    # A rotation is the simplest kind of jump, so it comes first wherever it explains much of one.
    turned = _peaks(rotation, tiling.width) if rotation.max() > best / 3 else []
    factor = np.ones(len(jump), np.complex64) if quirks.rotation is None else quirks.rotation
    for place in turned:
        near = np.abs(np.arange(len(jump)) - place) < tiling.width / 2
        passed = softmax(np.where(near, rotation, -np.inf))[0].cumsum()
        factor = factor * (1 + passed * np.expm1(1j * angle[place])).astype(np.complex64)
    tried = not turned or quirks.rotation is not None
    choices = [_peaks(jump, tiling.width)] if tried and jump.max() > best / 3 else []
    if len(turned) > 1 or odds.best[0, 3] == best:
        _, members, starts, widths, _ = _beliefs(pattern)
        order = np.argsort(-bundles)
        likeliest = order[np.sort(np.unique(widths[order], return_index=True)[1])[:_WIDTHS]]
        choices += [np.split(members, starts[1:])[i].tolist() for i in likeliest if bundles[i] > 0]
    # Jumps take the place of the rotations so far, which are found again if they were real.
    cut = [Quirks(tuple(sorted({*quirks.jumps, *more})), quirks.spurs) for more in choices]
    return [quirks._replace(rotation=factor), *cut] if turned else cut


def _peaks(odds: Real, width: int) -> list[int]:
    """The likeliest places, no two on one tile, that are not far behind the first."""
    left, found = odds.copy(), []
    while left.max() > max(odds.max() / _BEHIND, 0):
        found.append(place := int(left.argmax()))
        left[max(place - width, 0) : place + width] = -np.inf
    return found


class _Beliefs(NamedTuple):
    lone: Real  # [positions]: in a quirk there.
    edges: Integer  # Of every way to bundle, one after another.
    starts: Integer  # [ways]: where each begins in those.
    widths: Integer
    bundles: Real


@remembered
def _beliefs(pattern: Pattern) -> _Beliefs:
    """Edges are likelier on whole resource blocks, or at the band's centre, than elsewhere."""
    origin, margin, count = pattern.origin, pattern.margin, len(pattern.weights)
    places = np.arange(count)
    blocks = ((places + origin) % 12 == 0) | ((places - margin) % 12 == 0)
    weight = 1 + _ROUND * np.sum([blocks, (places + origin) % 16 == 0, 2 * places == count], 0)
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
    starts, lone = np.cumsum([0, *map(len, edges)])[:-1], QUIRK + np.log(weight / weight.sum())
    return _Beliefs(
        lone, np.concatenate([places[:0], *edges]), starts, *map(np.array, (widths, belief))
    )
