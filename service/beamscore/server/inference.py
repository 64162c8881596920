"""An estimate from the first byte to the last: read → decode → estimate → encode → reply."""

from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

from beamscore.errors import BeamscoreError, LimitError
from beamscore.formats.base import Encoded
from beamscore.formats.inflate import inflate
from beamscore.method.stopwatch import STAGES
from beamscore.request import AnyRequest
from beamscore.request.grid import GridRequest
from beamscore.request.limits import MIB, Limits
from beamscore.request.merge import likeness
from beamscore.request.messages import quote
from beamscore.result import Result
from beamscore.runtime import engine
from beamscore.runtime.model import Model
from beamscore.server import costs
from beamscore.server.admission import Admission
from beamscore.server.batches import Batch, Batches
from beamscore.server.costs import Cost
from beamscore.server.exchange import CALLER_LEFT, Exchange, Refusal
from beamscore.server.logs import log
from beamscore.server.metrics import Metrics, Served
from beamscore.server.registry import Registry
from beamscore.server.settings import Settings

_SHORT_BYTES = MIB // 4
_TIMING = ", ".join(
    f"{name};dur=%({name}).3f" for name in ("queue", "decode", *STAGES, "total", "encode")
)


class Asked(NamedTuple):
    """What a protocol makes of a body: the request, and how to encode its result."""

    request: AnyRequest
    encode: Callable[[Result], Encoded]
    as_text: bool


Decode = Callable[[bytes, Limits], Asked]


class _Job(NamedTuple):
    asked: Asked
    model: Model
    cost: Cost
    decode_seconds: float


class _Answer(NamedTuple):
    encoded: Encoded
    served: Served


@dataclass(eq=False, slots=True)
class _Caller:
    """A request that waits for its batch, or for a thread."""

    arrived: float
    ready: Callable[[], _Job]  # Raises if it cannot run after all.
    answer: Future[_Answer] = field(default_factory=Future)
    gone: bool = False


class Inference:
    """Serves the estimates of both protocols."""

    def __init__(self, settings: Settings, registry: Registry, metrics: Metrics) -> None:
        self._registry, self._metrics = registry, metrics
        self._settings, self._threads = settings, settings.batch_threads
        self._limits = limits = settings.limits
        self._quick = replace(limits, max_bytes=min(limits.max_bytes, _SHORT_BYTES), quick=True)
        self._batches = Batches[_Caller]()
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
            timing = _TIMING % answer.served.latency_ms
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
            try:
                job = self._prepare(exchange, decode, b"".join(pieces), self._quick)
            except LimitError:  # It may unpack to more than is quick, and still be allowed.
                job = None
        if job and job.cost.short:
            if not (self.admission.in_line or self._batches):
                result = engine.estimate(job.model, job.asked.request, self._threads)
                return _encoded(job, result, arrived)
            caller = _Caller(arrived, lambda: job)
            self._enqueue(caller, job)
            return await self.admission.wait_short(caller.answer)

        def ready() -> _Job:
            body = b"".join(pieces)
            pieces.clear()
            prepared = job or self._prepare(exchange, decode, body, self._limits)
            self.admission.promise(exchange, prepared.cost.held_bytes)
            return prepared

        self.admission.check_long()
        self.admission.expect(exchange)
        caller = _Caller(arrived, ready)
        self._enqueue(caller, job)
        try:
            return await self.admission.wait_long(exchange, caller.answer)
        finally:
            caller.gone = True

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
        cost = costs.check(asked.request, asked.as_text, model, self._settings)
        return _Job(asked, model, cost, perf_counter() - start)

    def _enqueue(self, caller: _Caller, job: _Job | None) -> None:
        """A batch starts once it is full, or those in line when it began have been decoded."""
        share = job.cost.share if job else 1
        batch = self._batches.join(caller, _key(job), share)
        start = partial(self._start, batch, bool(job and job.cost.short))
        if not self.admission.in_line or batch.load + share > 1:
            start()
        elif len(batch.members) == 1:
            self.admission.after_line(start)

    def _start(self, batch: Batch[_Caller], short: bool) -> None:
        if not batch.started:
            batch.started = True
            if short:
                self._take(batch)
            else:
                self.admission.on_thread(partial(self._take, batch))

    def _take(self, batch: Batch[_Caller]) -> None:
        jobs = {}
        for caller in self._batches.take(batch):
            if caller.answer.set_running_or_notify_cancel():
                try:
                    jobs[caller] = caller.ready()
                except Exception as error:
                    caller.answer.set_exception(error)
        if jobs:
            self._run(jobs)

    def _run(self, jobs: dict[_Caller, _Job]) -> None:
        """Answer each caller. If their batch fails, each goes alone, to meet only its own fate."""

        def watch(_: int) -> None:
            if all(caller.gone for caller in jobs):
                raise Refusal(CALLER_LEFT, "the caller left, and the work was stopped")

        first, requests = next(iter(jobs)), [job.asked.request for job in jobs.values()]
        try:
            watch(0)
            results = engine.estimate_together(jobs[first].model, requests, self._threads, watch)
        except Exception as error:
            if len(jobs) == 1:
                first.answer.set_exception(error)
                return
            if not isinstance(error, BeamscoreError):
                log.warning("a batch failed, and its requests go alone", exc_info=error)
            results = []
        if not results:
            for caller, job in jobs.items():
                self._run({caller: job})
            return
        if len(jobs) > 1:
            self._metrics.batches.observe(len(jobs))
        for (caller, job), result in zip(jobs.items(), results, strict=True):
            try:
                caller.answer.set_result(_encoded(job, result, caller.arrived))
            except Exception as error:
                caller.answer.set_exception(error)


def _key(job: _Job | None) -> Hashable | None:
    if job is None or job.cost.share > 0.5:
        return None
    alike = likeness(job.asked.request)
    return None if alike is None else (job.model, alike)


def _encoded(job: _Job, result: Result, arrived: float) -> _Answer:
    """All the time that was not spent on this request counts as its wait."""
    estimated, request = perf_counter(), job.asked.request
    total, decode = 1e3 * (estimated - arrived), 1e3 * job.decode_seconds
    latency = result.latency_ms = {
        "queue": total - decode - result.latency_ms["total"],
        "decode": decode,
        **result.latency_ms,
        "total": total,
    }
    encoded = job.asked.encode(result)
    latency["encode"] = 1e3 * (perf_counter() - estimated)
    return _Answer(
        encoded,
        Served(isinstance(request, GridRequest), request.count, latency, result.warning_codes),
    )
