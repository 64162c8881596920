"""A whole request through the pipeline: in chunks that fit the cache, on several cores."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from beamscore import noise, pipeline
from beamscore.arrays import Complex, Flags, Integer, Real
from beamscore.cores import one_blas_thread
from beamscore.errors import LimitError
from beamscore.model import Model
from beamscore.pipeline import STAGES, Estimates
from beamscore.request import Request
from beamscore.result import Result

# Called between passes with the number of matrices newly done. It may raise, to stop the work.
Watch = Callable[[int], object]

_DOUBTFUL = (
    "noise cannot be told from signal in {}, so h is close to least squares there, and noise_var "
    "and err_var are upper bounds; give noise_var, or send more pilots than transmit antennas"
)
_CONTRADICTED = (
    "the power of y contradicts the given noise_var, channel_power or snr_db in {}; check that "
    "they are in the units of y, and that noise_var is a variance per complex entry"
)


def estimate(
    model: Model, request: Request, threads: int = 1, watch: Watch | None = None
) -> Result:
    """The one way in, for the Python API, the command line, the routes and the evaluation."""
    start = perf_counter()
    n_rx, n_tx = request.channel_shape
    if n_rx > model.info.max_rx or n_tx > model.info.max_tx:
        raise LimitError(
            f"the array is {n_rx}x{n_tx}, and model {model.name} serves up to "
            f"{model.info.max_rx}x{model.info.max_tx}; choose another model"
        )
    size = model.chunk_size(request.y.shape[-2:])
    doubt = None
    if request.noise_var is None and request.snr_db is None:
        blind = noise.estimate(_pieces(request.y, size, watch), request)
        request = replace(request, noise_var=blind.cautious())
        doubt = blind if np.count_nonzero(blind.doubtful) else None
    latency = {"noise": 1e3 * (perf_counter() - start)}

    if request.matrices <= size:
        found, clock = _run(model, request, watch)
    else:
        with one_blas_thread():
            found, clock = _run_in_chunks(model, request, size, threads, watch)
    latency |= {stage: 1e3 * (clock[i + 1] - clock[i]) for i, stage in enumerate(STAGES)}
    result = _report(model, request, found, doubt, latency)
    latency["total"] = 1e3 * (perf_counter() - start)
    return result


def _report(
    model: Model,
    request: Request,
    found: Estimates,
    doubt: noise.Estimate | None,
    latency: dict[str, float],
) -> Result:
    """The estimates in the caller's shapes and units, with any reasons to doubt them."""
    warnings, gain = request.warnings.copy(), request.pilots.noise_gain
    noise_var = found.noise / gain if request.noise_var is None else request.noise_var
    err_var = found.err_var
    if doubt is not None:
        noise_var = doubt.variance
        err_var = np.where(doubt.doubtful, noise_var * gain, err_var)
        warnings.append(_DOUBTFUL.format(_which(doubt.doubtful)))
    if np.count_nonzero(found.contradicted):
        warnings.append(_CONTRADICTED.format(_which(found.contradicted)))
    delta, batch = request.options.delta or model.info.schedule.levels, request.batch_shape
    steps, snr = (found.k_hat + (delta - 1)) // delta, found.power / (noise_var * gain)
    figures: tuple[Any, ...] = found.k_hat, steps, noise_var, 10 * np.log10(snr), err_var
    k_hat, passes, given, snr_db, error = [f.reshape(batch) if batch else f.item() for f in figures]
    h = found.h.astype(request.y.dtype, copy=False).reshape(batch + request.channel_shape)
    return Result(h, k_hat, passes, given, snr_db, error, model.name, latency, warnings)


def _run(model: Model, request: Request, watch: Watch | None) -> tuple[Estimates, list[float]]:
    if watch is None:
        return pipeline.run(model, model, request)

    def watched(x: Real, k: Integer) -> tuple[Real, Real]:
        watch(0)
        return model(x, k)

    outcome = pipeline.run(model, watched, request)
    watch(request.matrices)
    return outcome


def _run_in_chunks(
    model: Model, request: Request, size: int, threads: int, watch: Watch | None
) -> tuple[Estimates, list[float]]:
    start = perf_counter()
    h = np.empty((request.matrices, *request.channel_shape), request.y.dtype)

    def work(first: int) -> tuple[Estimates, list[float]]:
        part = slice(first, first + size)
        found, clock = _run(model, request.part(part), watch)
        h[part] = found.h
        return found._replace(h=h[part]), clock

    firsts = range(0, len(h), size)
    if threads == 1 or model.device == "cuda":
        done = [work(first) for first in firsts]
    else:
        with ThreadPoolExecutor(threads) as pool:  # If one chunk raises, `map` drops the rest.
            done = list(pool.map(work, firsts))
    columns = list(zip(*(found for found, _ in done), strict=True))
    # Chunks overlap, so each stage is given its share of the time that passed.
    busy = np.sum([np.subtract(clock, clock[0]) for _, clock in done], 0)
    shares = busy / busy[-1] * (perf_counter() - start)
    return Estimates(h, *map(np.concatenate, columns[1:])), shares.tolist()


def _pieces(y: Complex, size: int, watch: Watch | None) -> Iterator[Complex]:
    y = y.reshape(-1, *y.shape[-2:])
    for first in range(0, len(y), size):
        if watch:
            watch(0)
        yield y[first : first + size]


def _which(flags: Flags) -> str:
    if flags.size == 1:
        return "this matrix"
    first = ", ".join(map(str, np.flatnonzero(flags)[:8]))
    more = ", ..." if flags.sum() > 8 else ""
    return f"{flags.sum()} of {len(flags)} matrices ({first}{more}, counting from 0)"
