"""uvicorn's HTTP protocol, with limits on a request's head, and deaf to offers of an upgrade."""

import asyncio
from functools import cache
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from beamscore.server.exchange import ARRIVED, REFUSED, Refusal
from beamscore.server.settings import Settings
from beamscore.server.transports import Joining, Lingering

_MOST_HEAD, _MOST_URL = 64 * 1024, 32 * 1024
_TOO_LONG = {
    414: f"the URL is over {_MOST_URL // 1024} KiB; send long options in the body",
    431: f"the headers are over {_MOST_HEAD // 1024} KiB; send fewer or shorter ones",
}


@cache
def _header_seconds() -> float:
    return Settings().stall_s


class Protocol(HttpToolsProtocol):
    """uvicorn lets a head take any time and size, and drops a body that comes with `Upgrade`."""

    url = b""
    _timer: asyncio.TimerHandle | None = None
    _in_headers = _in_body = _refused = False
    _held = 0  # Bytes that the parser has taken since it last gave us a head or some body.

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, Joining(transport)))
        self._idle()  # A pool may open a connection long before its first request.

    def data_received(self, data: bytes) -> None:
        if self._refused:
            return
        idle = self.cycle is None or self.cycle.response_complete
        self._in_headers |= idle  # Blank lines before a request count too.
        self._unset_keepalive_if_required()
        try:
            self._parse(memoryview(data))
        except httptools.HttpParserError:
            if len(self.url) > _MOST_URL:
                self._refuse(414)
            else:
                self._drop("Invalid HTTP request received.")
        else:
            if self._held == _MOST_HEAD and self._in_body:
                self._drop(f"After a chunk, {_TOO_LONG[431]}.")
            elif self._held == _MOST_HEAD:
                self._refuse(431)
        if self._in_headers and self._timer is None:
            self._timer = self.loop.call_later(_header_seconds(), self.transport.close)

    def on_url(self, url: bytes) -> None:
        super().on_url(url)
        if len(self.url) > _MOST_URL:
            raise OverflowError  # It stops the parser.

    def on_headers_complete(self) -> None:
        self._headers_ended()
        if not self._offers_upgrade():
            self._in_body = True
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._headers_ended()  # The rest of a refused body is no new request.
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self._in_body:
            return
        self._in_body, self._held, self.url = False, 0, b""
        cast(dict[str, Any], self.scope)[ARRIVED] = True
        super().on_message_complete()
        if self.cycle.response_complete:
            self._idle()

    def connection_lost(self, exc: Exception | None) -> None:
        self._headers_ended()
        super().connection_lost(exc)

    def _parse(self, data: memoryview) -> None:
        """In pieces, since the parser gathers a header of any length before it tells us."""
        while data and self._held < _MOST_HEAD:
            piece = data[: _MOST_HEAD - self._held]
            taken = len(piece)
            self._held += taken
            try:
                self.parser.feed_data(piece)
            except httptools.HttpParserUpgrade as stop:
                taken = stop.args[0]
                if self._offers_upgrade():
                    self._begin_again(self._head_without_upgrade())
            data = data[taken:]

    def _offers_upgrade(self) -> bool:
        return self.parser.should_upgrade() and self.parser.get_method() != b"CONNECT"

    def _head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([*lines, b"", b""])

    def _begin_again(self, head: bytes) -> None:
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # As uvicorn does.
        self.parser.feed_data(head)

    def _refuse(self, status: int) -> None:
        """Through the application, so that it is answered in turn, logged and counted."""
        path = self.url.partition(b"?")[0].decode("latin-1")
        method = self.parser.get_method().decode() if path else "GET"
        self._refused = True
        self._begin_again(b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n")
        scope = cast(dict[str, Any], self.scope)
        scope |= {"method": method, "path": path, REFUSED: Refusal(status, _TOO_LONG[status])}
        self.cycle.transport = cast(asyncio.Transport, Lingering(self.transport, _header_seconds()))

    def _drop(self, reason: str) -> None:
        self.logger.warning(reason)
        self.send_400_response(reason)

    def _idle(self) -> None:
        self._unset_keepalive_if_required()
        self.timeout_keep_alive_task = self.loop.call_later(
            self.timeout_keep_alive, self.timeout_keep_alive_handler
        )

    def _headers_ended(self) -> None:
        self._in_headers, self._held = False, 0
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
