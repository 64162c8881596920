"""What stands between uvicorn's replies and the socket."""

import asyncio
from typing import Any


class Joining:
    """A transport that holds back the head of a 200 until its body, which follows at once.

    A proxy cannot retry a request whose head it has passed on, so a kill must not part the two.
    It also saves the caller a second wake-up.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._head = transport, b""
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if self._head:
            self._transport.write(self._head + data)
            self._head = b""
        elif data[:13] == b"HTTP/1.1 200 " and b"server-timing" in data:
            self._head = data
        else:
            self._transport.write(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class Lingering:
    """A transport for a last reply to a caller that is still sending.

    To close on unread bytes sends a reset, which can destroy the reply. So this ends only our own
    side at once, and gives the caller some seconds to finish and read.
    """

    def __init__(self, transport: asyncio.Transport, seconds: float) -> None:
        self._transport, self._seconds = transport, seconds
        self.write, self.is_closing = transport.write, transport.is_closing

    def close(self) -> None:
        if not self.is_closing():
            self._transport.write_eof()
            asyncio.get_running_loop().call_later(self._seconds, self._transport.close)
