"""A client's idle connections."""

import os
import weakref
from contextlib import suppress

from beamscore.formats.http_call import Connection


class Pool:
    """Two processes on one connection would read each other's answers, so none is handed on.

    Threads need no lock, which a fork could inherit while it is held: a list's pop is atomic.
    """

    def __init__(self) -> None:
        self._idle: list[tuple[int, Connection]] = []
        weakref.finalize(self, _close, self._idle)

    def __reduce__(self) -> tuple[type["Pool"], tuple[()]]:
        return Pool, ()

    def take(self) -> Connection | None:
        with suppress(IndexError):
            while True:
                owner, connection = self._idle.pop()
                if owner == os.getpid():
                    return connection
                connection.close()  # The parent's stays open.
        return None

    def keep(self, connection: Connection) -> None:
        self._idle.append((os.getpid(), connection))

    def close(self) -> None:
        _close(self._idle)


def _close(idle: list[tuple[int, Connection]]) -> None:
    with suppress(IndexError):
        while True:
            idle.pop()[1].close()
