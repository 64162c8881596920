"""Explanations that differ from a smooth one in a few places: spurs, rotations and jumps."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain.odds import Odds, beliefs
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.ndarrays import Complex, Real, softmax

_USUAL_BUNDLES = 12, 24, 48  # Subcarriers.
_APART = 60  # Subcarriers, beyond which one step says little of another, even on one tile.
# Tiles do not see that a channel goes on from one to the next, so cutting it there would be free.
_SEAM = -2.0
_BEHIND, _WIDTHS = 6, 3  # Places this many times below the best wait, as do more widths.


class Quirks(NamedTuple):
    """Those of one grid, by position."""

    jumps: tuple[int, ...] = ()  # The channel is new from each of these on.
    spurs: tuple[int, ...] = ()  # What these hold is not to be trusted.
    turns: tuple[int, ...] = ()  # It is rotated from about each of these on, the likeliest first.
    rotation: Complex | float = 1.0  # The factor that they are expected to give it.
    sure: Real | float = 1.0  # The chance that each lies on the side of the jumps that it is given.

    def belief(self, pattern: Pattern) -> float:
        """Against none. Jumps count as bundles, and any others, where that is likelier."""
        table, jumps = beliefs(pattern, False), set(self.jumps)
        each = zip(table.lone, (self.spurs, self.jumps, self.turns), strict=True)
        ways = np.flatnonzero(np.isin(table.firsts, self.jumps)).tolist()
        bundled = [table.bundles[way] for way in ways if jumps.issuperset(table.edges(way))]
        lone = sum(own[list(places)].sum() for own, places in each)
        return float(lone + max([0, *bundled]) + _SEAM * len(jumps))


def with_spurs(quirks: Quirks, odds: Odds, pattern: Pattern) -> list[Quirks]:
    """`quirks` and the spurs that the `odds` of one grid speak for, if any."""
    likely, excess = odds.lone[0, 0] > 0, odds.excess[0]
    if not likely.any():
        return []
    # The neighbours of a spur have some of it in their residual.
    found = np.flatnonzero(likely & (excess > excess[likely].max() / 4)).tolist()
    spurs = tuple(sorted({*quirks.spurs, *found}))
    enough = np.delete(pattern.pilots, spurs, 2).any((1, 2)).all()
    return [quirks._replace(spurs=spurs)] if enough and spurs != quirks.spurs else []


def with_rotations(quirks: Quirks, odds: Odds, pattern: Pattern, tiling: Tiling) -> list[Quirks]:
    """Likewise. As the simplest kind of jump, it is tried wherever it explains much of one."""
    rotation, factor = odds.lone[0, 2], quirks.rotation
    if rotation.max() <= _likeliest_step(odds) / 3:
        return []
    for place in (places := _peaks(rotation, tiling)):
        change = np.expm1(1j * np.angle(-odds.cross[0, place]))
        factor = factor * (1 + _passed(rotation, place, pattern, tiling) * change).astype("F")
    return [quirks._replace(turns=(*quirks.turns, *places), rotation=factor)]


def with_jumps(quirks: Quirks, odds: Odds, pattern: Pattern, tiling: Tiling) -> list[Quirks]:
    """Likewise. They take the place of the rotations so far, which are found again if real."""
    jump, sure = odds.lone[0, 1], quirks.sure
    if jump.max() <= 0:
        return []
    for place in (places := _peaks(jump, tiling)):
        sure = sure * np.abs(_passed(jump, place, pattern, tiling) - (np.arange(len(jump)) < place))
    return [_cut(quirks, places, tiling)._replace(sure=sure)]


def with_bundles(quirks: Quirks, odds: Odds, pattern: Pattern, tiling: Tiling) -> list[Quirks]:
    """Likewise, with each of the likeliest widths, unless a lone step is likelier."""
    ways, bundles = beliefs(pattern, False), odds.bundles[0]
    if bundles.max(initial=0) < _likeliest_step(odds):
        return []
    order = np.argsort(-bundles)
    likeliest = order[np.sort(np.unique(ways.widths[order], return_index=True)[1])[:_WIDTHS]]
    return [_cut(quirks, ways.edges(way), tiling) for way in likeliest if bundles[way] > 0]


def _likeliest_step(odds: Odds) -> float:
    return max(float(odds.lone[0, 1:].max()), float(odds.bundles.max(initial=0)))


def _passed(odds: Real, place: int, pattern: Pattern, tiling: Tiling) -> Real:
    """The chance that a step near `place` has come by each position.

    The belief in round places counts twice here. It is loose so that any step can be found, and
    would leave more doubt between two pilots than the rest of the band has error.
    """
    near = np.abs(np.arange(len(odds)) - place) < min(tiling.width, _APART) / 2
    return softmax(np.where(near, odds + beliefs(pattern, False).lone[1], -np.inf))[0].cumsum()


def _cut(quirks: Quirks, more: Iterable[int], tiling: Tiling) -> Quirks:
    """Two lone jumps round one subcarrier of pilots are a spur that repeats itself."""
    jumps, spurs = sorted({*quirks.jumps, *more}), quirks.spurs
    columns = np.flatnonzero(tiling.at.any(0))
    before = columns.searchsorted(jumps)
    lone = np.flatnonzero(np.diff(before) == 1)
    if len(lone) != 1:
        return Quirks(tuple(jumps), spurs)
    i = int(lone[0])
    return Quirks((*jumps[:i], *jumps[i + 2 :]), tuple(sorted([*spurs, int(columns[before[i]])])))


def guessed(quirks: Quirks, pattern: Pattern, long: bool) -> list[Quirks]:
    """The usual bundles that have an edge at each of its jumps and at its likeliest rotation.

    A long profile absorbs jumps, so cutting at one shows no gain until all are cut. They are tried,
    the narrowest first, once there is any quirk, and the first two if the channel seems `long`.
    None is wider than a tile, as that would make any long channel likelier.
    """
    first, end, found = pattern.margin + 1, len(pattern.weights) - pattern.margin, []
    places = {*quirks.jumps, *quirks.turns[:1]}
    widths = [width for width in _USUAL_BUNDLES if width <= pattern.tiling.width]
    for width in widths if places or quirks.spurs else widths[: 2 * long]:
        start = first + (min(places, default=-pattern.origin) - first) % width
        edges = tuple(range(start, end, width))
        if (places or not quirks.spurs) and places < set(edges):
            found.append(Quirks(edges, quirks.spurs))
        if quirks.spurs and places <= set(edges):  # An edge leaves what looks like spurs beside it.
            found.append(Quirks(edges))
    return found


def _peaks(odds: Real, tiling: Tiling) -> list[int]:
    """The likeliest places, well apart, that are not far behind the first."""
    left, width, found = odds.copy(), min(tiling.width, _APART), []
    while left.max() > max(odds.max() / _BEHIND, 0):
        found.append(place := int(left.argmax()))
        left[max(place - width, 0) : place + width] = -np.inf
    return found
