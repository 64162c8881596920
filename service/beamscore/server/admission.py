"""Who gets in, and where they run: short requests on the event loop, long ones on threads."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from time import perf_counter
from typing import TypeVar

from beamscore.request.limits import MIB
from beamscore.server.exchange import CALLER_LEFT, Exchange, Refusal
from beamscore.server.metrics import Metrics
from beamscore.server.settings import Settings

T = TypeVar("T")
_LONG_AT_ONCE = 4  # More than one, so that a request of minutes does not hold up one of seconds.
_ALWAYS_BUFFERED = MIB // 4  # A body this small is taken even when large ones fill the budget.


class Admission:
    """One worker's bounded queues. Unless noted, only its event loop calls these methods."""

    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self._settings, self._metrics = settings, metrics
        self._threads = ThreadPoolExecutor(_LONG_AT_ONCE, "long")
        self._most_buffered = max(settings.max_buffered_mib, settings.max_body_mib) * MIB
        self._short = self._long = 0
        self._line = asyncio.Lock()
        self._behind: set[asyncio.Task[None]] = set()  # The loop holds its tasks only weakly.
        self.in_line = 0
        self._had_long = False
        self.buffered = 0
        self._most_promised = settings.most_promised_mib * MIB
        self._promised: dict[Exchange, int] = {}
        self._promises = threading.Lock()

    def promise(self, exchange: Exchange, reply_bytes: int) -> None:
        """Set memory aside for a reply, until `release`. Any thread may call this."""
        with self._promises:
            over = sum(self._promised.values()) + reply_bytes > self._most_promised
            if over and reply_bytes > _ALWAYS_BUFFERED:
                raise self._shed("memory", "too many large replies are in hand")
            if exchange in self._promised:
                self._promised[exchange] = reply_bytes

    def expect(self, exchange: Exchange) -> None:
        """Before `promise`, so that one made after its caller has gone is not kept for good."""
        with self._promises:
            self._promised[exchange] = 0

    def release(self, exchange: Exchange) -> None:
        with self._promises:
            self._promised.pop(exchange, None)

    def check_memory(self, body_bytes: int) -> None:
        if self.buffered > self._most_buffered and body_bytes > _ALWAYS_BUFFERED:
            raise self._shed("memory", "too many large bodies are in hand")

    def check_deadline(self, exchange: Exchange) -> None:
        if self._time_left(exchange) <= 0:
            raise self._late()

    async def turn(self) -> None:
        """Wait in line for the event loop.

        Short requests run one to a turn of the loop. Between them it counts or sheds those that
        have arrived, answers health checks, and accepts connections, which it does one per turn.
        """
        if self._short >= self._settings.max_queue:
            raise self._shed("queue", "the queue is full")
        self._short += 1
        self.in_line += 1
        try:
            async with self._line:
                await asyncio.sleep(0)
        finally:
            self._short -= 1
            self.in_line -= 1

    def after_line(self, call: Callable[[], object]) -> None:
        """Call this once those who are in line now have had their turns."""

        async def behind() -> None:
            async with self._line:
                await asyncio.sleep(0)
            call()

        self._behind.add(task := asyncio.create_task(behind()))
        task.add_done_callback(self._behind.discard)

    def on_thread(self, work: Callable[[], object]) -> None:
        self._threads.submit(work)

    async def wait_short(self, answer: Future[T]) -> T:
        """A short request that has had its turn is in hand until its batch has run."""
        self._short += 1
        try:
            return await asyncio.wrap_future(answer)
        finally:
            self._short -= 1

    def check_long(self) -> None:
        if self._long >= self._settings.max_queue:
            raise self._shed("queue", "the queue of long requests is full")

    async def wait_long(self, exchange: Exchange, answer: Future[T]) -> T:
        """Until a thread gives the answer, or the caller or the time is gone."""
        done, left = asyncio.wrap_future(answer), asyncio.ensure_future(exchange.caller_left())
        self._long += 1

        async def wait(seconds: float) -> bool:
            ended, _ = await asyncio.wait(
                (done, left), timeout=seconds, return_when=asyncio.FIRST_COMPLETED
            )
            return bool(ended)

        try:
            if not await wait(min(self._settings.max_wait_s, self._time_left(exchange))):
                self.check_deadline(exchange)
                if answer.cancel():
                    raise self._shed("wait", "long requests before this one are still running")
                if not await wait(self._time_left(exchange)):
                    raise self._late()
            if not done.done():
                raise Refusal(CALLER_LEFT, "the caller left, and the work was stopped")
            return done.result()
        finally:
            self._long -= 1
            self._had_long = True
            done.cancel()
            left.cancel()

    def long_ones_ended(self) -> bool:
        """Whether any long request has ended since this was last asked."""
        had_long, self._had_long = self._had_long, False
        return had_long

    def close(self) -> None:
        self._threads.shutdown()

    def _time_left(self, exchange: Exchange) -> float:
        return exchange.start + self._settings.deadline_s - perf_counter()

    def _late(self) -> Refusal:
        return Refusal(
            504,
            f"the request passed its deadline of {self._settings.deadline_s:g} s; send fewer "
            "matrices or symbols, use a larger delta, or raise the server's --deadline-s",
        )

    def _shed(self, reason: str, cause: str) -> Refusal:
        self._metrics.shed.labels(reason).inc()
        message = f"the service is overloaded: {cause}; try again shortly, or add workers"
        return Refusal(503, message, [(b"retry-after", b"1")])
