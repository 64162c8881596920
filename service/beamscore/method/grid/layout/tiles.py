"""A grid's pilots as tiles, each small enough for its covariance to be written out.

Tiles with the same pilots are of one kind, and share all that is worked out for it. A small grid
is one tile. On a wide one they overlap, and each speaks for its middle.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from beamscore.method.ndarrays import Array, Complex, Integer, leaders

_WHOLE, _ELEMENTS = 156, 52  # The most pilots in a tile that is the whole band, and in any other.
_ROWS, _ALL_ROWS = 4, 6  # Likewise, pilot symbols.
_BLOCK, _WIDEST = 12, 192  # Subcarriers.
_WEIGHED = 4  # Kinds whose likelihood counts. Irregular pilots have one for every tile.


@dataclass(frozen=True, eq=False)
class Kind:
    """The elements of a tile in order of subcarrier, counted from its first."""

    sent: Complex  # [ports, elements]
    row: Integer  # [elements]
    column: Integer
    times: Integer  # [rows]


class Tiles(NamedTuple):
    """All the tiles of one kind."""

    kind: Kind
    elements: Integer  # [tiles, elements], in the flattened [rows, positions].
    first: Integer  # [tiles]: the position of column zero.
    columns: Integer  # Those that any of them speaks for.


class Tiling(NamedTuple):
    tiles: list[Tiles]  # The commonest kind first.
    channel: Integer  # [ports, rows, positions], in all kinds' [tiles, ports, rows, columns].
    residual: Integer  # [rows, positions], in all kinds' [tiles, elements].
    places: Integer  # [strips, positions]: the first element from there on, in the same.
    jumps: int
    periods: int  # Strips, one after another in time.
    width: int  # Of the widest tile.
    share: float  # Of the tiles' elements, once each.

    @property
    def weighed(self) -> list[Tiles]:
        most = self.tiles[0].elements.size
        return [tiles for tiles in self.tiles[:_WEIGHED] if 8 * tiles.elements.size > most]

    @property
    def number(self) -> int:
        return sum(len(tiles.first) for tiles in self.tiles)

    @property
    def wide(self) -> bool:
        """Whether the band is smooth, and more than one tile."""
        return self.number > len(self.places) and not self.jumps

    @property
    def nbytes(self) -> int:
        kinds = sum(tiles.elements.nbytes + 3 * tiles.kind.sent.nbytes for tiles in self.tiles)
        return kinds + self.channel.nbytes + self.residual.nbytes + self.places.nbytes


class _Tile(NamedTuple):
    strip: int
    ports: Integer
    rows: Integer
    fresh: int  # The first of those rows that no earlier strip has.
    first: int
    own: range  # The positions that it speaks for.


_Strip = tuple[Integer, Integer, int]  # As those fields of a tile.
_kinds: WeakValueDictionary[tuple[bytes, ...], Kind] = WeakValueDictionary()


def cut(pilots: Complex, symbols: Integer, jumps: tuple[int, ...] = ()) -> Tiling:
    """For pilots [ports, rows, positions]. No tile spans a jump, which precedes that position."""
    found: dict[Kind, list[_Tile]] = {}
    strips = _strips(pilots != 0)
    for strip, (ports, rows, fresh) in enumerate(strips):
        sent, times = pilots[ports[:, None], rows], symbols[rows] - symbols[rows[0]]
        counts = sent.any(0).sum(0)
        for low, high in pairwise((0, *jumps, pilots.shape[2])):
            for covered, own in _stretches(counts, low, high):
                column, row = np.nonzero(sent[..., covered].any(0).T)
                if len(row) and own:
                    first = covered.start + int(column[0])
                    values = sent[:, row, covered.start + column]
                    parts = values, row, column - column[0], times
                    kind = _kinds.setdefault(tuple(a.tobytes() for a in parts), Kind(*parts))
                    found.setdefault(kind, []).append(_Tile(strip, ports, rows, fresh, first, own))
    ordered = sorted(found.items(), key=lambda item: -len(item[1]) * len(item[0].row))
    return _index(ordered, pilots, strips, len(jumps))


def _strips(sends: Array) -> list[_Strip]:
    """The ports that share elements, on a few of their symbols at a time."""
    flat, strips = sends.reshape(len(sends), -1), []
    leader = leaders(flat @ flat.T)
    for first in np.unique(leader):
        ports = np.flatnonzero(leader == first)
        rows = np.flatnonzero(sends[ports].any((0, 2)))
        size = len(rows) if len(rows) <= _ALL_ROWS else max(_ROWS, min(len(ports), 2 * _ROWS))
        for start in range(0, len(rows), size):
            early = max(min(start, len(rows) - size), 0)
            strips.append((ports, rows[early : early + size], start - early))
    return strips


def _stretches(counts: Integer, low: int, high: int) -> list[tuple[slice, range]]:
    """The tiles between two jumps: what each covers, and what it speaks for."""
    used = low + np.flatnonzero(counts[low:high])
    if counts[low:high].sum() <= _WHOLE and (not len(used) or np.ptp(used) < _WIDEST):
        return [(slice(low, high), range(low, high))]
    first, span = int(used[0]), int(np.ptp(used)) + 1
    period = math.lcm(_BLOCK, int(np.gcd.reduce(np.diff(used))))
    fits = min(_ELEMENTS * span / counts[low:high].sum(), _WIDEST)
    period = period if 2 * period <= fits else _BLOCK if fits > 1.4 * _BLOCK else _BLOCK // 3
    width = max(round(fits / period), 2) * period
    hop = width - max(width // 4 // period, 1) * period
    last = max(-(-(span - width) // period), 0) * period
    starts = first + np.unique(np.r_[0:last:hop, last])
    # Each gap between pilots is one tile's, so that all places in it are as likely for a jump.
    middles = used[used.searchsorted((starts[:-1] + width + starts[1:]) // 2) - 1] + 1
    edges = [low, *middles.tolist(), high]
    return [
        (slice(start, min(start + width, high)), range(*own))
        for start, own in zip(starts.tolist(), pairwise(edges), strict=True)
    ]


def _index(
    kinds: list[tuple[Kind, list[_Tile]]], pilots: Complex, strips: list[_Strip], jumps: int
) -> Tiling:
    """Where each tile's results go. What no tile gives comes from a zero after all the others."""
    positions = pilots.shape[2]
    channel, residual = np.full(pilots.shape, -1), np.full(pilots.shape[1:], -1)
    places = np.full((len(strips), positions), -1)
    made, outputs, inputs = [], 0, 0
    for kind, tiles in kinds:
        low = min(tile.own.start - tile.first for tile in tiles)
        columns = np.arange(low, max(tile.own.stop - tile.first for tile in tiles))
        block = np.arange(len(kind.sent) * len(kind.times)).reshape(len(kind.sent), -1, 1)
        for strip, ports, rows, fresh, first, own in tiles:
            mine = np.arange(own.start, own.stop) - first
            where = ports[:, None], rows[fresh:], slice(own.start, own.stop)
            channel[where] = outputs + block[:, fresh:] * len(columns) + mine - low
            kept = (kind.row >= fresh) & (kind.column >= mine[0]) & (kind.column <= mine[-1])
            residual[rows[kind.row[kept]], first + kind.column[kept]] = inputs + kept.nonzero()[0]
            after = kind.column.searchsorted(mine)
            inside = (after > 0) & (after < len(kind.row))
            places[strip, own.start : own.stop] = np.where(inside, inputs + after, -1)
            outputs, inputs = outputs + block.size * len(columns), inputs + len(kind.row)
        firsts = np.array([tile.first for tile in tiles])
        rows = np.array([tile.rows[kind.row] for tile in tiles])
        made.append(Tiles(kind, rows * positions + firsts[:, None] + kind.column, firsts, columns))
    width = max(int(kind.column[-1]) + 1 for kind, _ in kinds)
    share = np.count_nonzero(residual >= 0) / inputs
    periods = sum(0 in ports for ports, *_ in strips)
    return Tiling(made, channel, residual, places, jumps, periods, max(width, _BLOCK), share)
