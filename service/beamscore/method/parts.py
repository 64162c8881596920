"""Work in independent parts, which the caller may have run side by side.

The parts depend on the data alone, so the answer is the same on any number of cores.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Part = TypeVar("Part")
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
_map: ContextVar[Map] = ContextVar("map", default=map)


def slices(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def each(work: Callable[[Part], T], parts: Sequence[Part]) -> list[T]:
    """Kernels call this too, for the parts of a large grid."""
    return [work(parts[0])] if len(parts) == 1 else list(_map.get()(work, parts))


@contextmanager
def mapped_by(mapper: Map) -> Iterator[None]:
    token = _map.set(mapper)
    try:
        yield
    finally:
        _map.reset(token)
