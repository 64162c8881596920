"""A request's grids through their pipeline, and into a result."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from beamscore.method.grid import piecewise
from beamscore.method.grid.allocations import Piece
from beamscore.method.grid.pipeline import Estimate
from beamscore.method.grid.posterior import PriorModel
from beamscore.method.parts import slices
from beamscore.method.stopwatch import stage
from beamscore.request.grid import GridRequest
from beamscore.result import Result
from beamscore.runtime import chunks
from beamscore.runtime.chunks import Watch
from beamscore.runtime.cores import one_blas_thread
from beamscore.runtime.model import Model
from beamscore.runtime.notices import Evidence
from beamscore.runtime.report import report

_THREADED_BY_BLAS = 4096  # Entries of y. With fewer, no product is large enough to be split.
_WORTH_SHARING = 80_000


def estimate(
    model: Model, request: GridRequest, threads: int, watch: Watch | None, latency: dict[str, float]
) -> Result:
    pieces = _pieces(request)
    prior = PriorModel(chunks.watched(model.prior, watch), model.levels)
    h = np.empty((request.count, *request.channel_shape), request.y.dtype)
    err_var = np.empty((request.count, 1, *h.shape[2:]), h.real.dtype)
    delta, told = request.options.delta, request.noise_var

    def work(part: slice) -> Estimate:
        i = part.start
        given = None if told is None else told[i]
        found = piecewise.run(prior, request.y[i], pieces, given, delta, request.wanted, h[i])
        with np.errstate(over="ignore"):
            err_var[i] = found.err_var
        if watch:
            watch(1)
        return found._replace(err_var=err_var[i])

    if request.count == 1:
        with _cores(request, threads):
            done = [work(slice(0, 1))]
    else:
        done = chunks.run(work, slices(request.count, 1), threads, latency)
    k_hat, _, noise_var, snr, findings, given, observed, antennas, _, turn = zip(*done, strict=True)
    noisy = np.unique(np.concatenate(antennas)) if any(findings) else antennas[0]
    snr_db = 10 * np.log10(snr)
    evidence = Evidence(
        np.array(findings), np.array(given), np.array(observed), snr_db, noisy, np.array(turn)
    )
    err_var = err_var.reshape(request.batch_shape + err_var.shape[1:])
    return report(
        model, request, h, np.array(k_hat), np.array(noise_var), err_var, evidence, latency
    )


def _cores(request: GridRequest, threads: int) -> AbstractContextManager[None]:
    if threads > 1 and request.y.size > _WORTH_SHARING:
        return chunks.shared_out(threads)
    return one_blas_thread() if request.y.size > _THREADED_BY_BLAS else nullcontext()


@stage("decorrelate")
def _pieces(request: GridRequest) -> list[Piece]:
    return request.pilots.pieces
