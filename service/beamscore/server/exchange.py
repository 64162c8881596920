"""One HTTP request and its reply, in plain ASGI."""

import asyncio
import json
import random
import re
from collections.abc import Iterable, Iterator
from time import perf_counter

from starlette.types import Message, Receive, Scope, Send

from beamscore.errors import BeamscoreError, InputError, LimitError, UnknownModelError
from beamscore.formats.base import Chunks
from beamscore.method.parts import slices

Headers = Iterable[tuple[bytes, bytes]]
_SAFE_ID = re.compile(rb"[\w.:-]{1,128}")
_JOINED, _WRITE = 1 << 18, 1 << 21
CALLER_LEFT = 499  # nginx's number, for the log and the metrics.
REFUSED = "beamscore.refused"  # In the scope of a request whose head was too long to read.
ARRIVED = "beamscore.arrived"  # In the scope of one whose body has all come.


class Refusal(BeamscoreError):
    """A failure that has its own HTTP status."""

    def __init__(self, status: int, message: str, headers: Headers = ()) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers


def as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, InputError):
        statuses = {LimitError: 413, UnknownModelError: 404}
        return Refusal(statuses.get(type(error), 400), str(error))
    if isinstance(error, MemoryError):
        message = "the service is out of memory; try again shortly, or send fewer matrices"
        return Refusal(503, message, [(b"retry-after", b"1")])
    return Refusal(500, "a fault in beamscore; report it with the X-Request-Id and the log")


def error_body(path: str, message: str) -> bytes:
    """Errors are {"error": …} in the Open Inference Protocol, and {"detail": …} elsewhere."""
    return json.dumps({"error" if path.startswith("/v2") else "detail": message}).encode()


class Exchange:
    """The request's headers and id, its body as it arrives, and the way to answer."""

    __slots__ = ("_receive", "_send", "_stall_s", "headers", "id", "scope", "start", "status")

    def __init__(self, scope: Scope, receive: Receive, send: Send, stall_s: float) -> None:
        self.start = perf_counter()
        self.scope, self._receive, self._send, self._stall_s = scope, receive, send, stall_s
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        given = self.headers.get(b"x-request-id")
        self.id = (
            given if given and _SAFE_ID.fullmatch(given) else b"%016x" % random.getrandbits(64)
        )
        self.status = 0  # Until the reply has begun.

    def header(self, name: bytes) -> str:
        return self.headers.get(name, b"").decode("latin-1")

    async def receive(self) -> tuple[bytes, bool]:
        """The next piece of the body, and whether more follows."""
        # A timer costs more than the rest of reading a short body.
        message = await (self._receive() if ARRIVED in self.scope else self._receive_in_time())
        if message["type"] != "http.request":
            raise Refusal(CALLER_LEFT, "the caller left during the upload")
        return message.get("body", b""), message.get("more_body", False)

    async def caller_left(self) -> None:
        """Return when the connection closes. For use once the body has been read."""
        while (await self._receive())["type"] != "http.disconnect":
            pass

    async def reply(self, status: int, headers: Headers, chunks: Chunks) -> None:
        self.status, length = status, sum(map(len, chunks))
        headers = [*headers, (b"content-length", b"%d" % length), (b"x-request-id", self.id)]
        await self._send({"type": "http.response.start", "status": status, "headers": headers})
        if length > _JOINED:
            await self._send_in_pieces(chunks)
            chunks = ()
        await self._send({"type": "http.response.body", "body": b"".join(chunks)})

    async def refuse(self, refusal: Refusal) -> None:
        headers = [(b"content-type", b"application/json"), *refusal.headers]
        # The rest of a refused body is read and dropped, so that the caller gets to see the
        # reason. One that waits for our word to send it has to start afresh.
        if b"expect" in self.headers:
            headers.append((b"connection", b"close"))
        await self.reply(refusal.status, headers, [error_body(self.scope["path"], str(refusal))])

    async def _receive_in_time(self) -> Message:
        try:
            async with asyncio.timeout(self._stall_s):
                return await self._receive()
        except TimeoutError:
            raise Refusal(
                408,
                f"the upload stalled for {self._stall_s:g} s; send the whole body, and check that "
                "Content-Length is right",
                [(b"connection", b"close")],
            ) from None

    async def _send_in_pieces(self, chunks: Chunks) -> None:
        try:
            for body in _pieces(chunks):
                async with asyncio.timeout(self._stall_s):
                    await self._send(
                        {"type": "http.response.body", "body": body, "more_body": True}
                    )
                await asyncio.sleep(0)  # Let short requests pass.
        except TimeoutError:
            raise Refusal(CALLER_LEFT, "the caller stopped reading the reply") from None


def _pieces(chunks: Chunks) -> Iterator[bytes | memoryview]:
    """Large chunks cut up without a copy, and small ones joined, since each piece is a write."""
    small = bytearray()
    for chunk in chunks:
        large = len(chunk) > _JOINED
        if small and (large or len(small) > _WRITE):
            yield bytes(small)
            small.clear()
        if large:
            yield from (memoryview(chunk)[part] for part in slices(len(chunk), _WRITE))
        else:
            small += chunk
    yield bytes(small)
