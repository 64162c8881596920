"""Tuples of arrays whose first axis counts grids."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from beamscore.method.ndarrays import Integer

T = TypeVar("T", bound=tuple[Any, ...])
Some = slice | Integer
ALL = slice(None)


def groups(keys: Iterable[Hashable]) -> list[Some]:
    """The grids that have the same key."""
    found: dict[Hashable, list[int]] = {}
    for i, key in enumerate(keys):
        found.setdefault(key, []).append(i)
    return [ALL] if len(found) == 1 else [np.array(some) for some in found.values()]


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
