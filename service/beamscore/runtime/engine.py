"""The one way in, for the Python API, the command line, the routes and the evaluation."""

from collections.abc import Sequence
from time import perf_counter

import numpy as np

from beamscore.errors import InputError, LimitError
from beamscore.method.checks.findings import Finding
from beamscore.method.stopwatch import Stopwatch
from beamscore.request import AnyRequest
from beamscore.request.grid import GridRequest
from beamscore.request.merge import merge
from beamscore.result import Result
from beamscore.runtime import catalog, grids, snapshots
from beamscore.runtime.chunks import Watch
from beamscore.runtime.model import Model
from beamscore.runtime.report import Merged


def estimate(
    model: Model, request: AnyRequest, threads: int = 1, watch: Watch | None = None
) -> Result:
    start = perf_counter()
    check_kind(model, isinstance(request, GridRequest))
    n_rx, n_tx = request.channel_shape[:2]
    if n_rx > model.info.max_rx or n_tx > model.info.max_tx:
        raise LimitError(
            f"the array is {n_rx}x{n_tx}, and model {model.name} serves up to "
            f"{model.info.max_rx}x{model.info.max_tx}; choose another model"
        )
    threads = 1 if model.device == "cuda" else threads
    with Stopwatch() as latency:
        if isinstance(request, GridRequest):
            result = grids.estimate(model, request, threads, watch, latency)
        else:
            result = snapshots.estimate(model, request, threads, watch, latency)
    latency["total"] = 1e3 * (perf_counter() - start)
    return result


def estimate_together(
    model: Model, requests: Sequence[AnyRequest], threads: int = 1, watch: Watch | None = None
) -> list[Result]:
    """What `estimate` gives each of some requests of one likeness, with its share of the time."""
    if len(requests) == 1:
        return [estimate(model, requests[0], threads, watch)]
    whole, results, first = estimate(model, merge(requests), threads, watch), [], 0
    assert isinstance(whole, Merged)
    # The evidence lists the noisy antennas of all items together, and not whose each is.
    mixed = whole.evidence.findings & Finding.NOISY_ANTENNA * (len(whole.evidence.antennas) > 1)
    for request in requests:
        items = slice(first, first := first + request.count)
        if np.count_nonzero(mixed[items]):
            results.append(estimate(model, request, threads, watch))
        else:
            results.append(whole.part(model, request, items))
    return results


def check_kind(model: Model, grid: bool) -> None:
    if model.info.for_grids != grid:
        kinds = "snapshots", "grids"
        raise InputError(
            f"model {model.name} is for {kinds[not grid]}, which go to estimate"
            f"{'' if grid else '_grid'} or /v1/estimate{'' if grid else '-grid'}; for "
            f"{kinds[grid]}, use model {catalog.default(grid)} or name none"
        )
