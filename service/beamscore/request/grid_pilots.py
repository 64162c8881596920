"""A grid's pilots, checked and analysed once, since a simulator sends the same ones again.

Pilots that differ only in their scrambling share one analysis too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
_HASHED = 512  # Bytes.
_MOST = 96  # 5G's pilots repeat after 10 to 80 slots.


class _Contents:
    """An array as a key. All its bytes are compared, but to hash them all would be slow."""

    __slots__ = ("_all", "_hash")

    def __init__(self, array: Array, *rest: object) -> None:
        raw = array.tobytes()
        self._all = array.shape, array.dtype, rest, raw
        self._hash = hash((array.shape, rest, raw[:: len(raw) // _HASHED | 1]))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Contents) and self._all == other._all


class Shared(NamedTuple):
    """The grids of a batch that have one layout."""

    some: Some
    key: _Contents
    pattern: Complex  # [n_tx, rows, band]
    undo: Complex  # [those grids or 1, 1, rows, band]: their scrambling's inverse.
    rows: Integer  # Of the request's y, like the band.
    band: slice
    tones: Integer | None  # Of that band, from its first, unless they are all neighbours.


@dataclass(frozen=True, eq=False)
class GridPilots:
    values: Complex  # [grids or 1, n_tx, symbols with pilots, n_sc]
    rows: Integer  # Those symbols, in the caller's arrays.
    symbols: Integer  # And in the grid.
    n_sym: int
    tones: Integer  # Each column's subcarrier, counted from the first.
    band: slice
    width: int  # Its subcarriers, with those that `tones` leaves out.
    # [grids or 1, 1, rows, 2 × band]: all bits set for the parts of elements with a pilot, and
    # none for the others. None if there are no others.
    mask: NDArray[np.int32] | None
    nbytes: int
    layouts: list[Shared] = field(default_factory=list)  # Empty until `shared` is asked for.

    @property
    def shared(self) -> list[Shared]:
        # Python 3.11's cached_property would hold the event loop behind any thread's large pilots.
        if not self.layouts:
            self.layouts[:] = self._by_layout()
        return self.layouts

    def _by_layout(self) -> list[Shared]:
        patterns, undo = scrambling.split(self.values[..., self.band])
        place = self.symbols.tobytes(), self.n_sym, self.tones.tobytes(), self.band.start
        keys, found = [_Contents(pattern, *place) for pattern in patterns], []
        for key, members in batches.by_key(keys):
            first, some = members[0], batches.among(members, len(keys))
            at = patterns[first] != 0
            rows, band = _used(at, (0, 2)), _band(_used(at, (0, 1)))
            own = patterns[first][:, rows, band], undo[some][:, :, rows, band]
            tones = self.tones[self.band][band]
            gaps = tones - tones[0] if tones[-1] - tones[0] >= len(tones) else None
            found.append(Shared(some, key, *own, rows, band, gaps))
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


def read(pilots: Array, held: Integer, n_sym: int, tones: Integer | None) -> GridPilots:
    """For pilots [..., n_tx, held, n_sc]. Without `tones`, the columns are neighbours."""
    key = _Contents(pilots, held.tobytes(), n_sym, None if tones is None else tones.tobytes())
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


def _check(given: Array, held: Integer, n_sym: int, tones: Integer | None) -> GridPilots:
    pilots = values.finite_complex("pilots", given).reshape(-1, *given.shape[-3:])
    at: Flags = np.logical_or.reduce(pilots != 0, 1, keepdims=True)
    rows = _used(at, (0, 1, 3))
    pilots, at = pilots.take(rows, 2), at.take(rows, 2)
    strongest = np.abs(pilots).max((2, 3), initial=0)
    grid, port = divmod(int(strongest.argmin()), pilots.shape[1])
    if strongest[grid, port] < _WEAKEST:
        which = f"port {port}{f' of grid {grid}' if given.ndim > 3 else ''} (counting from 0)"
        if strongest[grid, port]:
            raise InputError(f"the pilots of {which} are below {_WEAKEST:g}; scale pilots and y up")
        raise InputError(
            f"{which} has no pilot, so nothing shows its channel; leave it out of pilots"
        )
    band, tones = (
        _band(_used(at, (0, 1, 2))),
        np.arange(given.shape[-1]) if tones is None else tones,
    )
    width, at = int(tones[band.stop - 1] - tones[band.start]) + 1, at[..., band]
    mask = None if at.all() else np.negative(at, dtype=np.int64, order="C").view(np.int32)
    size = given.nbytes + 4 * pilots.nbytes + 8 * at.size
    return GridPilots(pilots, rows, held[rows], n_sym, tones, band, width, mask, size)


def _used(at: Flags, others: tuple[int, ...]) -> Integer:
    """The places along the remaining axis that have a pilot."""
    used: Integer = np.logical_or.reduce(at, others).nonzero()[0]
    return used


def _band(columns: Integer) -> slice:
    return slice(int(columns[0]), int(columns[-1]) + 1)
