"""An estimate from the first byte to the last: read → decode → estimate → encode → reply."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

from beamscore.errors import LimitError
from beamscore.formats.base import Encoded
from beamscore.formats.inflate import inflate
from beamscore.request import AnyRequest
from beamscore.request.grid import GridRequest
from beamscore.request.limits import MIB, Limits
from beamscore.request.messages import quote
from beamscore.result import Result
from beamscore.runtime import engine
from beamscore.runtime.chunks import Watch
from beamscore.runtime.model import Model
from beamscore.server import costs
from beamscore.server.admission import Admission
from beamscore.server.exchange import Exchange, Refusal
from beamscore.server.metrics import Metrics, Served
from beamscore.server.registry import Registry
from beamscore.server.settings import Settings

_SHORT_BYTES = MIB // 4
_SHORT_SECONDS = 0.004  # A hop to a thread costs little beside more than this.


class Asked(NamedTuple):
    """What a protocol makes of a body: the request, and how to encode its result."""

    request: AnyRequest
    encode: Callable[[Result], Encoded]
    as_text: bool


Decode = Callable[[bytes, Limits], Asked]


class _Job(NamedTuple):
    asked: Asked
    model: Model
    short: bool
    decode_seconds: float


class _Answer(NamedTuple):
    encoded: Encoded
    served: Served


class Inference:
    """Serves the estimates of both protocols."""

    def __init__(self, settings: Settings, registry: Registry, metrics: Metrics) -> None:
        self._registry, self._metrics = registry, metrics
        self._settings, self._threads = settings, settings.batch_threads
        self._limits = limits = settings.limits
        self._quick = replace(limits, max_bytes=min(limits.max_bytes, _SHORT_BYTES), quick=True)
        self.admission = Admission(settings, metrics)

    async def serve(self, exchange: Exchange, decode: Decode) -> None:
        if length := exchange.headers.get(b"content-length"):
            self._limits.check_bytes(int(length), "the body")
        pieces, size, more = [], 0, True
        try:
            while more:
                piece, more = await exchange.receive()
                pieces.append(piece)
                size += len(piece)
                self.admission.buffered += len(piece)
                self._limits.check_bytes(size, "the body")
                self.admission.check_memory(size)
                self.admission.check_deadline(exchange)
            answer = await self._answer(exchange, decode, pieces, size)
            timing = ", ".join(
                [f"{name};dur={ms:.3f}" for name, ms in answer.served.latency_ms.items()]
            )
            headers = [*answer.encoded.headers, (b"server-timing", timing.encode())]
            await exchange.reply(200, headers, answer.encoded.chunks)
        finally:
            self.admission.buffered -= size
            self.admission.release(exchange)
        self._metrics.estimated(answer.served, perf_counter() - exchange.start)

    async def _answer(
        self, exchange: Exchange, decode: Decode, pieces: list[bytes], size: int
    ) -> _Answer:
        """On the event loop if it is quick to decode and to estimate, and otherwise on a thread."""
        arrived, job = perf_counter(), None
        if size <= _SHORT_BYTES:
            await self.admission.turn()
            with suppress(LimitError):  # It may unpack to more than is quick, and still be allowed.
                job = self._prepare(exchange, decode, b"".join(pieces), self._quick)
            if job and job.short:
                return self._run(job, arrived, None)

        def work(watch: Watch) -> _Answer:
            body = b"".join(pieces)
            pieces.clear()
            ready = job or self._prepare(exchange, decode, body, self._limits)
            del body
            self.admission.promise(
                exchange, costs.held_bytes(ready.asked.request, ready.asked.as_text)
            )
            return self._run(ready, arrived, watch)

        self.admission.expect(exchange)
        return await self.admission.run_long(exchange, work)

    def _prepare(self, exchange: Exchange, decode: Decode, body: bytes, limits: Limits) -> _Job:
        start = perf_counter()
        coding = exchange.header(b"content-encoding").lower()
        if coding in ("gzip", "deflate"):
            body = inflate(body, limits, "the body")
        elif coding not in ("", "identity"):
            raise Refusal(415, f"Content-Encoding is {quote(coding)}; use gzip, deflate or none")
        asked = decode(body, limits)
        grid = isinstance(asked.request, GridRequest)
        model = self._registry.get(asked.request.options.model, grid)
        engine.check_kind(model, grid)
        work = costs.check(asked.request, asked.as_text, model, self._settings)
        short = not grid and work * model.pass_seconds <= _SHORT_SECONDS
        return _Job(asked, model, short, perf_counter() - start)

    def _run(self, job: _Job, arrived: float, watch: Watch | None) -> _Answer:
        start, request = perf_counter(), job.asked.request
        result = engine.estimate(job.model, request, self._threads, watch)
        estimated = perf_counter()
        latency = result.latency_ms = {
            "queue": 1e3 * (start - arrived - job.decode_seconds),
            "decode": 1e3 * job.decode_seconds,
            **result.latency_ms,
            "total": 1e3 * (estimated - arrived),
        }
        encoded = job.asked.encode(result)
        latency["encode"] = 1e3 * (perf_counter() - estimated)
        return _Answer(
            encoded,
            Served(isinstance(request, GridRequest), request.count, latency, result.warning_codes),
        )
