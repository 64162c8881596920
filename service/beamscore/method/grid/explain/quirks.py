"""Explanations that differ from a smooth one in a few places: spurs, rotations and jumps."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain.odds import Odds, beliefs
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.ndarrays import Complex, Real, softmax

_BEHIND, _WIDTHS = 6, 3  # Places this many times below the best wait, as do more widths.


class Quirks(NamedTuple):
    """Those of one grid, by position."""

    jumps: tuple[int, ...] = ()  # The channel is new from each of these on.
    spurs: tuple[int, ...] = ()  # What these hold is not to be trusted.
    rotation: Complex | None = None  # The expected factor of the channel.


def candidates(quirks: Quirks, odds: Odds, pattern: Pattern, tiling: Tiling) -> list[Quirks]:
    """`quirks` with one more, of the kind that the `odds` of one grid speak for most."""
    (spur, jump, rotation), bundles, best, cross, excess = (values[0] for values in odds[:5])
    if best <= 0:
        return []
    if spur.max() == best:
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
        factor = factor * (1 + passed * np.expm1(1j * np.angle(-cross[place]))).astype(np.complex64)
    tried = not turned or quirks.rotation is not None
    choices = [_peaks(jump, tiling.width)] if tried and jump.max() > best / 3 else []
    if len(turned) > 1 or best in bundles:
        ways, order = beliefs(pattern, False), np.argsort(-bundles)
        likeliest = order[np.sort(np.unique(ways.widths[order], return_index=True)[1])[:_WIDTHS]]
        choices += [list(ways.edges(i)) for i in likeliest if bundles[i] > 0]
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
