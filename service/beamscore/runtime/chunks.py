"""A batch in chunks that fit the cache, on several cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from time import perf_counter
from typing import ParamSpec, TypeVar

from beamscore.method.parts import mapped_by
from beamscore.method.stopwatch import Stopwatch
from beamscore.runtime.cores import one_blas_thread, usable_cores

P = ParamSpec("P")
T = TypeVar("T")
# Called between passes with the count of matrices or grids just done. It may raise, to stop.
Watch = Callable[[int], object]


def watched(network: Callable[P, T], watch: Watch | None) -> Callable[P, T]:
    if watch is None:
        return network

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        watch(0)
        return network(*args, **kwargs)

    return run


@contextmanager
def shared_out(threads: int) -> Iterator[None]:
    """A block in which the parts of one large item run on several cores."""
    with one_blas_thread(), mapped_by(partial(_side_by_side, threads=threads)):
        yield


def run(
    work: Callable[[slice], T], parts: list[slice], threads: int, latency: dict[str, float]
) -> list[T]:
    """`work` on each part. Parts overlap, so each stage's `latency` gets a share of the time."""

    def timed(part: slice) -> tuple[T, dict[str, float]]:
        with Stopwatch() as stages:
            return work(part), stages

    start = perf_counter()
    with one_blas_thread():
        done = _side_by_side(timed, parts, threads)
    busy = {name: sum(stages[name] for _, stages in done) for name in latency}
    share = min(1e3 * (perf_counter() - start) / sum(busy.values()), 1)
    for name in latency:
        latency[name] += share * busy[name]
    return [outcome for outcome, _ in done]


def _side_by_side(work: Callable[[slice], T], parts: Sequence[slice], threads: int) -> list[T]:
    """This thread works through the parts, and helpers take some if they wake in time.

    So it never waits for one that is busy elsewhere. After a failure, no further part is begun.
    """
    if threads == 1:
        return list(map(work, parts))
    waiting, done = iter(list(enumerate(parts))), dict[int, T]()

    def take_parts() -> None:
        try:
            with mapped_by(map):
                for i, part in waiting:
                    done[i] = work(part)
        finally:
            list(waiting)

    helpers = [_pool().submit(take_parts) for _ in range(min(threads, len(parts)) - 1)]
    try:
        take_parts()
    finally:
        awake = [helper for helper in helpers if not helper.cancel()]
        wait(awake)
    for helper in awake:
        helper.result()
    return [done[i] for i in range(len(parts))]


@cache
def _pool() -> ThreadPoolExecutor:
    """One for the process, so that all its callers together have a helper for each other core."""
    return ThreadPoolExecutor(max(usable_cores() - 1, 1), "beamscore")


if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
