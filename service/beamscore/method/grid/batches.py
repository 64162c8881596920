"""Tuples of arrays whose first axis counts grids."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from beamscore.method.ndarrays import Integer

T = TypeVar("T", bound=tuple[Any, ...])
Key = TypeVar("Key", bound=Hashable)
Some = slice | Integer
ALL = slice(None)


def by_key(keys: Iterable[Key]) -> list[tuple[Key, Integer]]:
    """Each key, and the grids that have it."""
    found: dict[Key, list[int]] = {}
    for i, key in enumerate(keys):
        found.setdefault(key, []).append(i)
    return [(key, np.array(some)) for key, some in found.items()]


def among(some: Integer, count: int) -> Some:
    """Those of a batch of `count`, in a form that copies nothing if they are all of it."""
    return ALL if len(some) == count else some


def take(batch: T, some: Some) -> T:
    if some is ALL:
        return batch
    return type(batch)(*(take(a, some) if isinstance(a, tuple) else a[some] for a in batch))


def one(batch: T, grid: int) -> T:
    """As a batch of its own, whose arrays are views."""
    return take(batch, slice(grid, grid + 1))


def put(batch: T, some: Some, part: T) -> None:
    for whole, new in zip(batch, part, strict=True):
        if isinstance(whole, tuple):
            put(whole, some, new)
        else:
            whole[some] = new


def join(parts: Sequence[T], places: Sequence[Any] | None = None) -> T:
    """The inverse of `take` on each of `places`. Without them, the parts follow each other."""
    if len(parts) == 1:
        return parts[0]
    return _joined(parts, ALL if places is None else np.argsort(np.concatenate(places)))


def _joined(parts: Sequence[T], order: Some) -> T:
    return type(parts[0])(
        *(
            _joined(field, order) if isinstance(field[0], tuple) else np.concatenate(field)[order]
            for field in zip(*parts, strict=True)
        )
    )
