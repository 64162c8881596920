"""Requests that are waiting and alike, gathered into batches."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(eq=False, slots=True)
class Batch(Generic[T]):
    key: Hashable | None
    members: list[T] = field(default_factory=list)
    load: float = 0  # The sum of their shares, which is at most 1.
    started: bool = False  # It may still be waiting for a thread, and take members until then.


class Batches(Generic[T]):
    """The event loop adds members, and any thread may take a batch."""

    def __init__(self) -> None:
        self._open: dict[Hashable, Batch[T]] = {}
        self._lock = threading.Lock()

    def __bool__(self) -> bool:
        return bool(self._open)

    def join(self, member: T, key: Hashable | None, share: float) -> Batch[T]:
        """The open batch of this key if it has room, or else a new one. None is nobody's key."""
        if key is None:
            return Batch(None, [member], 1)
        with self._lock:
            batch = self._open.get(key)
            if batch is None or batch.load + share > 1:
                batch = self._open[key] = Batch(key)
            batch.members.append(member)
            batch.load += share
        return batch

    def take(self, batch: Batch[T]) -> list[T]:
        """Its members. Nobody joins it after this."""
        with self._lock:
            if self._open.get(batch.key) is batch:
                del self._open[batch.key]
            members, batch.members = batch.members, []
        return members
