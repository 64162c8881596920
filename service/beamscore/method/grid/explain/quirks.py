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
_BEHIND, _WIDTHS = 6, 3  # Places this many times below the best wait, as do more widths.


class Quirks(NamedTuple):
    """Those of one grid, by position."""

    jumps: tuple[int, ...] = ()  # The channel is new from each of these on.
    spurs: tuple[int, ...] = ()  # What these hold is not to be trusted.
    rotation: Complex | None = None  # The expected factor of the channel.


class Candidate(NamedTuple):
    quirks: Quirks
    places: int = 1  # That it adds, each on its own odds.
    unseen: int = 0  # Further edges that nothing points to.
    costly: bool = False  # Whether it needs tables that other grids are unlikely to have left.


def with_spurs(quirks: Quirks, odds: Odds, pattern: Pattern) -> list[Candidate]:
    """`quirks` and the spurs that the `odds` of one grid speak for, if any."""
    likely, excess = odds.lone[0, 0] > 0, odds.excess[0]
    if not likely.any():
        return []
    # The neighbours of a spur have some of it in their residual.
    found = np.flatnonzero(likely & (excess > excess[likely].max() / 4)).tolist()
    spurs = sorted({*quirks.spurs, *found})
    enough = np.delete(pattern.pilots, spurs, 2).any((1, 2)).all()
    more = Candidate(quirks._replace(spurs=tuple(spurs)), len(spurs) - len(quirks.spurs), 0, True)
    return [more] if enough and more.places else []


def with_steps(
    quirks: Quirks, odds: Odds, pattern: Pattern, tiling: Tiling, jumps: bool
) -> list[Candidate]:
    """Likewise, with more rotations, or if `jumps` are allowed with more of those."""
    (_, jump, rotation), bundles, cross = odds.lone[0], odds.bundles[0], odds.cross[0]
    if (best := max(jump.max(), rotation.max(), bundles.max(initial=0))) <= 0:
        return []
    # A rotation is the simplest kind of jump, so it comes first wherever it explains much of one.
    apart = min(tiling.width, _APART)
    turned = _peaks(rotation, apart) if rotation.max() > best / 3 else []
    factor = np.ones(len(jump), np.complex64) if quirks.rotation is None else quirks.rotation
    for place in turned:
        near = np.abs(np.arange(len(jump)) - place) < apart / 2
        passed = softmax(np.where(near, rotation, -np.inf))[0].cumsum()
        factor = factor * (1 + passed * np.expm1(1j * np.angle(-cross[place]))).astype(np.complex64)
    found = [Candidate(quirks._replace(rotation=factor))] if turned else []
    # Jumps take the place of the rotations so far, which are found again if they were real.
    if jumps and (not turned or quirks.rotation is not None) and jump.max() > best / 3:
        found.append(Candidate(_cut(quirks, _peaks(jump, apart), tiling), costly=True))
    if jumps and (len(turned) > 1 or best in bundles):
        ways, order = beliefs(pattern, False), np.argsort(-bundles)
        likeliest = order[np.sort(np.unique(ways.widths[order], return_index=True)[1])[:_WIDTHS]]
        edges = [ways.edges(i) for i in likeliest if bundles[i] > 0]
        found += [Candidate(_cut(quirks, each, tiling)) for each in edges]
    return found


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


def finer(quirks: Quirks, pattern: Pattern, rough: bool) -> list[Candidate]:
    """The usual bundles that have an edge at each of its jumps, and at its largest rotation.

    A long profile absorbs small jumps, so cutting at one shows no gain until all are cut. They
    are tried once there is any quirk, or if y is `rough` throughout. None is wider than a tile,
    as that would make any long channel likelier.
    """
    first, end, found = pattern.margin + 1, len(pattern.weights) - pattern.margin, []
    turns = [] if quirks.rotation is None else [np.abs(np.diff(quirks.rotation)).argmax() + 1]
    places = {*quirks.jumps, *map(int, turns)}
    widths = [width for width in _USUAL_BUNDLES if width <= pattern.tiling.width]
    for width in widths if places or quirks.spurs or rough else ():
        edges = tuple(
            range(first + (min(places, default=-pattern.origin) - first) % width, end, width)
        )
        if (places or not quirks.spurs) and places < set(edges):
            found.append(Quirks(edges, quirks.spurs))
        if quirks.spurs and places <= set(edges):  # An edge leaves what looks like spurs beside it.
            found.append(Quirks(edges))
    return [Candidate(own, 1, max(len(own.jumps) - len(quirks.jumps) - 1, 0)) for own in found]


def _peaks(odds: Real, width: int) -> list[int]:
    """The likeliest places, no two within `width`, that are not far behind the first."""
    left, found = odds.copy(), []
    while left.max() > max(odds.max() / _BEHIND, 0):
        found.append(place := int(left.argmax()))
        left[max(place - width, 0) : place + width] = -np.inf
    return found
