"""Users on their own subcarriers, or hops, as pieces of the grid whose ports fill one band.

The delay domain is made for a band that every port fills. A port on a small share of it has few
independent delays and wide sidelobes, which spoil both the noise floor and the prior.
"""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from beamscore.errors import InputError
from beamscore.method.grid.layout import coverage, repeats
from beamscore.method.grid.layout.pattern import Pattern, analyse
from beamscore.method.grid.layout.repeats import Repeats
from beamscore.method.grid.time import phase
from beamscore.method.grid.time.tracking import Tones
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, leaders

_ALIKE = 0.9  # The least share of a piece's covered subcarriers that each lane covers.
_FEW, _SPARSE = 0.2, 12  # Tracking pilots: their share of the fullest symbol's, and their gap.
_NEAR = 8  # Subcarriers between edges that are one edge, seen on different combs.
_MOST = 32


class Elements(NamedTuple):
    """Some of the elements of y [..., symbols with pilots, band]."""

    rows: Integer
    columns: Integer
    used: Flags  # [rows, columns]

    def of(self, y: Complex) -> Complex:
        return y.take(self.columns, -1).take(self.rows, -2) * self.used


class Piece(NamedTuple):
    pattern: Pattern
    ports: Integer
    elements: Elements | None  # Of the pattern, unless they are all of y.
    tracking: tuple[Tones, Elements] | None
    nearest: Flags  # [ports, n_sc]: where no other piece of that port is nearer.
    distance: Real  # [2, ports, n_sc]: to the stretch that the port covers, and to its pilots.
    repeats: Repeats | None

    @property
    def nbytes(self) -> int:
        tones = 0 if self.tracking is None else self.tracking[0].nbytes
        pairs = 0 if self.repeats is None else self.repeats.nbytes
        return self.pattern.nbytes + self.nearest.nbytes + self.distance.nbytes + tones + pairs


class Layout(NamedTuple):
    """The pilots of one stretch of a frame."""

    pilots: Complex  # [n_tx, symbols with pilots, subcarriers]
    symbols: Integer
    pieces: list[Piece]  # The largest first. Most grids are one.

    @property
    def nbytes(self) -> int:
        return 2 * self.pilots.nbytes + sum(piece.nbytes for piece in self.pieces)


def lay_out(pilots: Complex, symbols: Integer, n_sym: int) -> Layout:
    """Raises if the ports cannot be told apart."""
    return Layout(pilots, symbols, _split(pilots, symbols, n_sym))


def _split(pilots: Complex, symbols: Integer, n_sym: int) -> list[Piece]:
    few, none = tracking_rows(pilots != 0), np.zeros(len(symbols), bool)
    for tracking in [few, none] if few.any() else [none]:
        with suppress(InputError):
            parts = _parts(pilots[:, ~tracking] != 0, symbols[~tracking])
            return _pieces(pilots, symbols, n_sym, parts, tracking)
    # Only all the pilots together tell the ports apart, if any do.
    return _pieces(pilots, symbols, n_sym, [(np.arange(len(pilots)), slice(None))], none)


def tracking_rows(sends: Flags) -> Flags:
    """The rows of [n_tx, rows, n_sc] with few, far pilots, all in bands that other rows cover."""
    at = sends.any(0)
    counts, widest = at.sum(1), np.ptp(np.flatnonzero(at.any(0))) + 1
    few: Flags = (counts <= _FEW * counts.max()) & (counts * _SPARSE < widest * len(sends))
    if not few.any():
        return few
    for port in sends:
        full = port[~few].any(0)
        if not full.any() or (port[few].any(0) & ~coverage.covered(full)).any():
            return np.zeros_like(few)
    return few


def _parts(sends: Flags, symbols: Integer) -> list[tuple[Integer, slice]]:
    """The ports and the subcarriers of each piece."""
    if np.ptp(symbols) < phase.LONGEST_BURST:  # Hops this quick meet one channel.
        sends = np.logical_or.reduce(sends, 1, keepdims=True)
    if not _fills_one_band(sends):
        parts = [(ports, band) for ports in _groups(sends) for band in _bands(sends[ports])]
        if len(parts) <= _MOST:
            return parts
    return [(np.arange(len(sends)), slice(None))]


def _lanes(sends: Flags) -> Flags:
    """The subcarriers of each port, and of each symbol in which a port sends a regular comb."""
    return np.array([*(port.any(0) for port in sends), *coverage.combs(sends)])


def _fills_one_band(sends: Flags) -> bool:
    covered = np.array([coverage.covered(lane) for lane in _lanes(sends)])
    used = np.flatnonzero(covered.any(0))
    alike = covered.sum(1).min() >= min(_ALIKE * len(used), len(used) - _NEAR)
    return bool(alike and len(used) == used[-1] + 1 - used[0])


def _groups(sends: Flags) -> list[Integer]:
    """The ports that must be estimated together, as they share elements, or can, as a band."""
    flat = sends.reshape(len(sends), -1)
    leader = leaders(flat @ flat.T)
    groups: list[Integer] = []
    for first in np.unique(leader):
        ports = np.flatnonzero(leader == first)
        for place, group in enumerate(groups):
            if _fills_one_band(sends[joined := np.union1d(group, ports)]):
                groups[place] = joined
                break
        else:
            groups.append(ports)
    return groups


def _bands(sends: Flags) -> list[slice]:
    """Stretches with pilots, within which no lane begins or ends."""
    if _fills_one_band(sends):
        return [slice(None)]
    used = _lanes(sends)
    steps = np.diff([coverage.spanned(lane) for lane in used], prepend=0, append=0)
    edges = np.flatnonzero(steps.any(0))
    near = max(_NEAR, *map(coverage.usual_gap, used))
    cuts = [
        next((edge for edge in cluster if (steps[:, edge] > 0).any()), cluster[-1])
        for cluster in np.split(edges, 1 + np.flatnonzero(np.diff(edges) >= near))
    ]
    bands = [slice(*ends) for ends in pairwise([0, *cuts, None])]
    return [band for band in bands if used[:, band].any()]


def _pieces(
    pilots: Complex,
    symbols: Integer,
    n_sym: int,
    parts: list[tuple[Integer, slice]],
    tracking: Flags,
) -> list[Piece]:
    sends = pilots != 0
    first = int(sends.any((0, 1)).argmax())  # The subcarrier that y begins with.
    distances = np.full((len(parts), len(pilots), pilots.shape[2]), np.inf, np.float32)
    found = []
    for place, (group, band) in enumerate(parts):
        own = np.zeros_like(sends)
        own[group, :, band] = sends[group, :, band] & ~tracking[:, None]
        ports, rows = np.flatnonzero(own.any((1, 2))), np.flatnonzero(own.any((0, 2)))
        own = own[ports[:, None], rows]
        steady = bool(tracking.any() and np.ptp(symbols[rows]) < phase.LONGEST_BURST)
        pattern = analyse(pilots[ports[:, None], rows] * own, symbols[rows], n_sym, steady)
        distances[place, ports] = [coverage.distance(port.any(0)) for port in own]
        columns = np.arange(pattern.band.start, pattern.band.stop)
        some = Elements(rows, columns - first, own.any(0)[:, columns])
        everywhere = np.zeros(sends.shape[1:], bool)
        everywhere[rows] = own.any(0)
        whole = len(parts) == 1 and not tracking.any()
        covered = [coverage.distance(coverage.covered(port.any(0))) for port in own]
        distance = np.array([covered, distances[place, ports]], np.float32)
        found.append((pattern, ports, None if whole else some, everywhere, distance))

    pieces, nearest = [], distances.argmin(0)
    for place, (pattern, ports, elements, everywhere, distance) in enumerate(found):
        # Its tracking pilots are those that no port of another piece disturbs.
        used = tracking[:, None] & sends.any(0) & ~(sends & (nearest != place)[:, None]).any(0)
        at_tones = None
        if used.any():
            rows, columns = np.flatnonzero(used.any(1)), np.flatnonzero(used.any(0))
            sent = (pilots * used)[np.ix_(ports, rows, columns)]
            tones = Tones(
                symbols[rows], columns, sent / pattern.unit, phase.describe(pattern.symbols, n_sym)
            )
            at_tones = tones, Elements(rows, columns - first, sent.any(0))
        sent = (pilots[ports] * (everywhere | used))[..., first:]
        pairs, own = repeats.describe(sent, symbols, tracking), nearest[ports] == place
        pieces.append(Piece(pattern, ports, elements, at_tones, own, distance, pairs))
    return sorted(pieces, key=lambda piece: -piece.pattern.elements)
