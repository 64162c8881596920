"""A grid's pilots, checked and analysed once, since a simulator sends the same ones again.

Pilots that differ only in their scrambling share one analysis too.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from beamscore.errors import InputError
from beamscore.method.grid import batches
from beamscore.method.grid.batches import Some
from beamscore.method.grid.layout import scrambling
from beamscore.method.grid.layout.stretches import Frame, cut
from beamscore.method.ndarrays import Array, Complex, Flags, Integer
from beamscore.request import values
from beamscore.request.limits import MIB
from beamscore.request.recent import Recent

_WEAKEST = 1e-15
_MOST = 96  # 5G's pilots repeat after 10 to 80 slots.


@dataclass(frozen=True)
class _Contents:
    """Arrays as a key. Python's own hash of so many bytes is slower than a checksum."""

    raw: bytes = field(hash=False)
    checksum: int
    rest: tuple[object, ...]

    @classmethod
    def of(cls, array: Array, *rest: object) -> "_Contents":
        raw = array.tobytes()
        return cls(raw, zlib.crc32(raw), (array.shape, array.dtype, *rest))


class Shared(NamedTuple):
    """The grids of a batch that have one layout."""

    some: Some
    key: _Contents
    pattern: Complex  # [n_tx, rows, band]
    undo: Complex  # [those grids or 1, 1, rows, band]: their scrambling's inverse.
    rows: Integer  # Of the request's y, like the band.
    band: slice


@dataclass(frozen=True, eq=False)
class GridPilots:
    values: Complex  # [grids or 1, n_tx, symbols with pilots, n_sc]
    rows: Integer  # Those symbols, in the caller's arrays.
    symbols: Integer  # And in the grid.
    n_sym: int
    tones: Integer  # Each column's subcarrier, counted from the first.
    band: slice
    data: Flags | None  # [grids or 1, 1, rows, band]: where no port sends, if anywhere.
    nbytes: int
    layouts: list[Shared] = field(default_factory=list)  # Empty until `shared` is asked for.

    @property
    def width(self) -> int:
        """Subcarriers from the first pilot to the last."""
        return int(self.tones[self.band.stop - 1] - self.tones[self.band.start]) + 1

    @property
    def shared(self) -> list[Shared]:
        # Python 3.11's cached_property would hold the event loop behind any thread's large pilots.
        if not self.layouts:
            self.layouts[:] = self._by_layout()
        return self.layouts

    def _by_layout(self) -> list[Shared]:
        patterns, undo = scrambling.split(self.values[..., self.band])
        place = self.symbols.tobytes(), self.n_sym, self.tones.tobytes(), self.band.start
        keys, found = [_Contents.of(pattern, *place) for pattern in patterns], []
        for some in batches.groups(keys):
            first = 0 if isinstance(some, slice) else int(some[0])
            rows, band = _extent(patterns[first].any(0))
            own = patterns[first][:, rows, band], undo[some][:, :, rows, band]
            found.append(Shared(some, keys[first], *own, rows, band))
        return found

    def frame(self, shared: Shared) -> Frame:
        """Raises if the ports cannot be told apart."""

        def analyse() -> Frame:
            pilots = np.zeros((*shared.pattern.shape[:2], self.tones[-1] + 1), np.complex64)
            pilots[..., self.tones[self.band][shared.band]] = shared.pattern
            return cut(pilots, self.symbols[shared.rows], self.n_sym)

        return _frames.get(shared.key, analyse)


_pilots = Recent[GridPilots](_MOST, 32 * MIB)
_frames = Recent[Frame](_MOST, 128 * MIB)


def read(pilots: Array, held: Integer, n_sym: int, tones: Integer) -> GridPilots:
    """For pilots [..., n_tx, held, n_sc]."""
    key = _Contents.of(pilots, held.tobytes(), n_sym, tones.tobytes())
    return _pilots.get(key, lambda: _check(pilots, held, n_sym, tones))


def join(each: Sequence[GridPilots], counts: Sequence[int]) -> GridPilots:
    """For so many grids of each, in order. They have one layout, in any scramblings."""
    first = each[0]
    if len(first.values) == 1 and all(pilots is first for pilots in each):
        return first

    def per_grid(arrays: list[Complex]) -> Complex:
        pairs = zip(arrays, counts, strict=True)
        return np.concatenate([a if len(a) == n else a.repeat(n, 0) for a, n in pairs])

    layout = first.shared[0]._replace(undo=per_grid([pilots.shared[0].undo for pilots in each]))
    return replace(first, values=per_grid([pilots.values for pilots in each]), layouts=[layout])


def _check(given: Array, held: Integer, n_sym: int, tones: Integer) -> GridPilots:
    pilots = values.finite_complex("pilots", given).reshape(-1, *given.shape[-3:])
    at: Flags = np.logical_or.reduce(pilots != 0, 1, keepdims=True)
    rows = np.flatnonzero(at.any((0, 1, 3)))
    pilots = pilots[:, :, rows]
    strongest = np.abs(pilots).max((2, 3), initial=0)
    grid, port = np.unravel_index(strongest.argmin(), strongest.shape)
    which = f"port {port}{f' of grid {grid}' if given.ndim > 3 else ''} (counting from 0)"
    if not strongest[grid, port]:
        raise InputError(
            f"{which} has no pilot, so nothing shows its channel; leave it out of pilots"
        )
    if strongest[grid, port] < _WEAKEST:
        raise InputError(f"the pilots of {which} are below {_WEAKEST:g}; scale pilots and y up")
    band = _extent(np.logical_or.reduce(at, (0, 1)))[1]
    data, size = ~at[:, :, rows, band], given.nbytes + 4 * pilots.nbytes
    return GridPilots(
        pilots, rows, held[rows], n_sym, tones, band, data if data.any() else None, size
    )


def _extent(at: Flags) -> tuple[Integer, slice]:
    used = np.flatnonzero(at.any(0))
    return np.flatnonzero(at.any(1)), slice(int(used[0]), int(used[-1]) + 1)
