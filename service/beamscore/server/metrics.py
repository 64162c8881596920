"""Prometheus metrics. No label takes a value that a caller chose."""

import os
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    generate_latest,
    multiprocess,
)

from beamscore.method.stopwatch import STAGES
from beamscore.runtime.notices import CODES

_BUCKETS = (
    *(25e-6, 50e-6, 1e-4, 2e-4, 3e-4, 4e-4, 5e-4, 75e-5, 1e-3, 15e-4, 25e-4, 5e-3),
    *(0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30, 300),
)
SHED_REASONS = ("queue", "wait", "memory")


class Served(NamedTuple):
    grids: bool
    items: int
    latency_ms: Mapping[str, float]
    warning_codes: list[str]


class Metrics:
    """One worker's instruments. With several workers, any of them reports the sum of all."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"beamscore_{name}", text, labels, registry=registry)

        def histogram(name: str, text: str, *labels: str) -> Histogram:
            return Histogram(f"beamscore_{name}", text, labels, registry=registry, buckets=_BUCKETS)

        self._requests = cache(counter("requests", "Requests answered", "route", "status").labels)
        self._errors = counter("errors", "Requests that failed", "blame")
        self._matrices = counter("matrices", "Channel matrices estimated")
        self._grids = counter("grids", "Resource grids estimated")
        self._warnings = counter("warnings", "Replies with a warning", "code")
        self._total = histogram("request_seconds", "From an estimate's headers to its reply")
        self._queue = histogram("queue_seconds", "Wait for a turn")
        stage = histogram("stage_seconds", "Time in each stage", "stage")
        self._stages = {s: stage.labels(s) for s in ("decode", *STAGES, "encode")}
        self.batches = Histogram(
            "beamscore_batch_requests",
            "Requests in each batch of several",
            registry=registry,
            buckets=(2, 4, 8, 16, 32, 64),
        )
        self.shed = counter("shed", "Requests turned away under load", "reason")
        self.failed_reloads = counter("failed_reloads", "Model files that would not load")
        # A series that starts at zero shows its first rise in a rate.
        for reason in SHED_REASONS:
            self.shed.labels(reason)
        for code in CODES:
            self._warnings.labels(code)
        for blame in ("caller", "service"):
            self._errors.labels(blame)

    def answered(self, route: str, status: int) -> None:
        self._requests(route, status).inc()
        if status >= 400:
            self._errors.labels("caller" if status < 500 else "service").inc()

    def estimated(self, served: Served, seconds: float) -> None:
        grids, items, latency_ms, codes = served
        (self._grids if grids else self._matrices).inc(items)
        for code in codes:
            self._warnings.labels(code).inc()
        self._total.observe(seconds)
        self._queue.observe(latency_ms["queue"] / 1e3)
        for stage, histogram in self._stages.items():
            histogram.observe(latency_ms[stage] / 1e3)

    def render(self) -> bytes:
        if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            return generate_latest(self._registry)
        shared = CollectorRegistry()
        multiprocess.MultiProcessCollector(shared)  # type: ignore[no-untyped-call]
        return generate_latest(shared)
