"""What was worked out lately, kept in bounded memory."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, Protocol, TypeVar


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=Sized)


class Recent(Generic[T]):
    """A value may grow as it is used, so all are measured again whenever one is added."""

    def __init__(self, most: int, most_bytes: int) -> None:
        self._most, self._most_bytes = most, most_bytes
        self._known: OrderedDict[Hashable, T] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if (found := self._known.get(key)) is not None:
                self._known.move_to_end(key)
                return found
        found = make()
        with self._lock:
            sizes = [known.nbytes for known in self._known.values()]
            while sizes and (len(sizes) >= self._most or sum(sizes) > self._most_bytes):
                self._known.popitem(last=False)
                sizes.pop(0)
            self._known[key] = found
        return found
