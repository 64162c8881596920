"""Tuples of arrays whose first axis counts grids."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from beamscore.method.ndarrays import Array, Integer
from beamscore.method.parts import slices

T = TypeVar("T", bound=tuple[Any, ...])
Key = TypeVar("Key", int, float)
Some = slice | Integer
ALL = slice(None)
_PART, _MOST_PARTS = 1 << 17, 8  # Entries that are worth a thread.


def groups(keys: Iterable[Hashable]) -> list[Some]:
    """The grids that have the same key."""
    found: dict[Hashable, list[int]] = {}
    for i, key in enumerate(keys):
        found.setdefault(key, []).append(i)
    return [ALL] if len(found) == 1 else [np.array(some) for some in found.values()]


def by_key(keys: list[Key]) -> list[tuple[Key, Integer]]:
    """Each key, and the grids that have it."""
    return [(key, np.array([i for i, own in enumerate(keys) if own == key])) for key in set(keys)]


def antenna_parts(x: Array) -> list[slice]:
    """How to share out the work on x [grids, antennas, ...]."""
    count = 1 if x.size < _PART else min(-(-x.size // _PART // 2) * 2, _MOST_PARTS)
    return slices(x.shape[1], -(-x.shape[1] // count))


def among(some: Integer, count: int) -> Some:
    """Those of a batch of `count`, in a form that copies nothing if they are all of it."""
    return ALL if len(some) == count else some


def take(batch: T, some: Some) -> T:
    if some is ALL:
        return batch
    return type(batch)(*(take(a, some) if isinstance(a, tuple) else a[some] for a in batch))


def put(batch: T, some: Some, part: T) -> None:
    for whole, new in zip(batch, part, strict=True):
        if isinstance(whole, tuple):
            put(whole, some, new)
        else:
            whole[some] = new


def join(parts: list[T], places: Sequence[Any]) -> T:
    """The inverse of `take` on each of `groups`."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(places))
    return type(parts[0])(
        *(
            join(list(field), places)
            if isinstance(field[0], tuple)
            else np.concatenate(field)[order]
            for field in zip(*parts, strict=True)
        )
    )
