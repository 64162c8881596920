"""A grid's pilots as tiles, each small enough for its covariance to be written out.

Tiles with the same pilots are of one kind, and share all that is worked out for it. A small grid
is one tile. On a wide one they overlap, and each speaks for its middle. Under a cover code a tile
falls into interleaved parts that are independent, and each part is then listed on its own.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from beamscore.method.ndarrays import Array, Complex, Flags, Integer, leaders, squared

WHOLE, _ELEMENTS = 192, 52  # The most pilots in a tile that is the whole band, and in any other.
# Likewise for all that lies between two quirks. Each place of a quirk needs tables of its own,
# whose cost grows as the cube.
BETWEEN = 2 * _ELEMENTS
_ROWS, _ALL_ROWS = 4, 6  # Likewise, pilot symbols.
_BLOCK, _WIDEST = 12, 192  # Subcarriers.
WEIGHED = 4  # Kinds whose likelihood counts. Irregular pilots have one for every tile.
_DIGITS = 5  # To which pilots must agree.


@dataclass(frozen=True, eq=False)
class Kind:
    """The elements of a tile in order of subcarrier, counted from its first."""

    sent: Complex  # [sequences, elements]. Ports that differ by a factor alone are one sequence.
    row: Integer  # [elements]
    column: Integer
    times: Integer  # [rows]


@dataclass(frozen=True, eq=False)
class Tiles:
    """All the tiles of one kind."""

    kind: Kind
    elements: Integer  # [tiles, elements], in the flattened [rows, positions].
    # [tiles, 4]: the position of column zero, the range of those that it speaks for, and the first
    # of its rows that it speaks for.
    spans: Integer
    ports: Integer  # [tiles, ports]
    rows: Integer  # [tiles, rows]
    mixing: Complex  # [tiles, ports, sequences]: from the kind's sequences to the ports' pilots.


@dataclass(frozen=True, eq=False)
class Tiling:
    tiles: list[Tiles]  # The commonest kind first.
    at: Flags  # [rows, positions]: the elements.
    inside: Flags  # [positions]: where a tile has elements before, and from there on.
    jumps: int
    strips: int  # Each is some of the ports on some of the rows.
    periods: int  # Strips, one after another in time.
    number: int  # Of tiles, with their parts as one.
    width: int  # Of the widest tile.
    size: int  # The elements of all the tiles, which overlap.

    @cached_property
    def weighed(self) -> list[Tiles]:
        most = self.tiles[0].elements.size
        return [tiles for tiles in self.tiles[:WEIGHED] if 8 * tiles.elements.size > most]

    @cached_property
    def elements(self) -> Integer:
        """In the flattened [rows, positions]."""
        return np.flatnonzero(self.at)

    @cached_property
    def share(self) -> float:
        """Of the tiles' elements, once each."""
        return len(self.elements) / self.size

    @cached_property
    def wide(self) -> bool:
        """Whether the band is smooth, and more than one tile."""
        return self.number > self.strips and not self.jumps

    @property
    def nbytes(self) -> int:
        each = sum(2 * tiles.elements.nbytes + 3 * tiles.kind.sent.nbytes for tiles in self.tiles)
        return each + self.at.nbytes


class _Tile(NamedTuple):
    span: tuple[int, int, int, int]
    ports: Integer
    rows: Integer
    mixing: Complex


_Strip = tuple[Integer, Integer, int]  # Ports, rows, and the first that no earlier strip has.
_Part = tuple[Kind, int, Complex]  # With its first column in the tile, and its mixing.
_kinds: WeakValueDictionary[tuple[bytes, ...], Kind] = WeakValueDictionary()


def cut(
    pilots: Complex, symbols: Integer, jumps: tuple[int, ...] = (), whole: int = WHOLE
) -> Tiling:
    """For pilots [ports, rows, positions]. No tile spans a jump, which precedes that position."""
    found: dict[tuple[Kind, int], list[_Tile]] = {}
    strips, number, width = _strips(pilots != 0), 0, _BLOCK
    for ports, rows, fresh in strips:
        sent, times = pilots[ports[:, None], rows], symbols[rows] - symbols[rows[0]]
        counts, known = sent.any(0).sum(0), dict[bytes, list[_Part]]()
        for low, high in pairwise((0, *jumps, pilots.shape[2])):
            for covered, own in _stretches(counts, low, high, whole):
                if not own or not len(used := np.flatnonzero(counts[covered])):
                    continue
                first, number = covered.start + int(used[0]), number + 1
                values = sent[..., first : covered.start + used[-1] + 1]
                if (key := values.tobytes()) not in known:
                    known[key], width = _parts(values, times), max(width, values.shape[2])
                for kind, column, mixing in known[key]:
                    tile = _Tile((first + column, own.start, own.stop, fresh), ports, rows, mixing)
                    found.setdefault((kind, len(ports)), []).append(tile)
    made = [_stacked(kind, tiles, pilots.shape[2]) for (kind, _), tiles in found.items()]
    made.sort(key=lambda tiles: -tiles.elements.size)
    inside = np.zeros(pilots.shape[2], bool)
    for tiles in made:
        for first, start, stop, _ in tiles.spans.tolist():
            inside[max(start, first + 1) : min(stop, first + tiles.kind.column[-1] + 1)] = True
    periods, size = sum(0 in ports for ports, *_ in strips), sum(t.elements.size for t in made)
    at = np.logical_or.reduce(pilots != 0)
    return Tiling(made, at, inside, len(jumps), len(strips), periods, number, width, size)


def _parts(pilots: Complex, times: Integer) -> list[_Part]:
    """Of one tile's pilots [ports, rows, columns]."""
    column, row = np.nonzero(pilots.any(0).T)
    sent, parts = pilots[:, row, column].astype(complex), []
    leader = leaders(np.abs(sent.T @ sent.conj()) > 10.0 ** (1 - _DIGITS) * squared(sent).sum(0))
    for own in leader == np.unique(leader)[:, None]:
        sequences, mixing = _sequences(sent[:, own])
        fields = sequences, row[own], column[own] - column[own][0], times
        kind = _kinds.setdefault(tuple(field.tobytes() for field in fields), Kind(*fields))
        parts.append((kind, int(column[own][0]), mixing))
    return parts


def _sequences(sent: Complex) -> tuple[Complex, Complex]:
    """`Kind.sent` and `Tiles.mixing`, of pilots [ports, elements]."""
    factor = sent[np.arange(len(sent)), (sent != 0).argmax(1)]
    shapes = np.round(sent / np.where(factor, factor, 1)[:, None], _DIGITS) + 0
    alike = (shapes[:, None] == shapes).all(2)
    firsts = np.flatnonzero((alike.argmax(1) == np.arange(len(sent))) & (factor != 0))
    mixing = factor[:, None] * alike[:, firsts]
    norm = np.linalg.norm(mixing, axis=0).astype(np.float32)
    return (shapes[firsts] * norm[:, None]).astype(np.complex64), (mixing / norm).astype("F")


def _stacked(kind: Kind, tiles: list[_Tile], positions: int) -> Tiles:
    spans, ports, rows, mixing = map(np.array, zip(*tiles, strict=True))
    elements = rows.take(kind.row, 1) * positions + spans[:, :1] + kind.column
    return Tiles(kind, elements, spans, ports, rows, mixing)


def _strips(sends: Array) -> list[_Strip]:
    """The ports that share elements, on a few of their symbols at a time."""
    flat, strips = sends.reshape(len(sends), -1), []
    leader = leaders(flat @ flat.T)
    for first in np.unique(leader):
        ports = np.flatnonzero(leader == first)
        used = np.logical_or.reduce(sends[ports])
        rows = np.flatnonzero(used.any(1))
        # Under staggered pilots, only a subcarrier that comes again tells motion from late paths.
        period = 1 + np.r_[used[rows[1:]] @ used[rows[0]], True].argmax()
        size = np.clip(max(len(ports), 2 * period), _ROWS, 2 * _ROWS)
        size = len(rows) if len(rows) <= max(size, _ALL_ROWS) else int(size)
        for start in range(0, len(rows), size):
            early = max(min(start, len(rows) - size), 0)
            strips.append((ports, rows[early : early + size], start - early))
    return strips


def _stretches(counts: Integer, low: int, high: int, whole: int) -> list[tuple[slice, range]]:
    """The tiles between two jumps: what each covers, and what it speaks for."""
    used = low + np.flatnonzero(counts[low:high])
    if counts[low:high].sum() <= whole and (not len(used) or np.ptp(used) < _WIDEST):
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
