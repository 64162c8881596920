"""A request's grids through their pipeline, and into a result."""

from contextlib import AbstractContextManager

import numpy as np

from beamscore.method import interference
from beamscore.method.checks.grid import Checked
from beamscore.method.grid import batches, piecewise
from beamscore.method.grid.back import Wanted
from beamscore.method.grid.decorrelate import Told
from beamscore.method.grid.denoise.correct import PriorModel
from beamscore.method.grid.layout.pieces import Layout
from beamscore.method.ndarrays import Complex, Integer
from beamscore.method.parts import slices
from beamscore.method.stopwatch import stage
from beamscore.request.grid import GridRequest
from beamscore.request.grid_pilots import Shared
from beamscore.result import Result
from beamscore.runtime import chunks
from beamscore.runtime.chunks import Watch
from beamscore.runtime.cores import one_blas_thread
from beamscore.runtime.model import Model
from beamscore.runtime.notices import Evidence
from beamscore.runtime.report import report

_WORTH_SHARING = 80_000  # Entries of y.
_CHUNK = 1 << 18  # Entries of the channel on the pilot symbols, in one pass of a batch.


def estimate(
    model: Model, request: GridRequest, threads: int, watch: Watch | None, latency: dict[str, float]
) -> Result:
    prior = PriorModel(chunks.watched(model.prior, watch), model.levels)
    h = np.empty((request.count, *request.channel_shape), request.y.dtype)
    err_var = np.empty((request.count, 1, *h.shape[2:]), h.real.dtype)
    wanted = Wanted(request.symbols, request.pilots.tones[:: request.subcarrier_step])
    jobs = _jobs(request, threads)

    def work(job: slice) -> Checked:
        shared, layout, grids, part = jobs[job.start]
        whole = grids[-1] - grids[0] < len(grids)
        some = slice(grids[0], grids[-1] + 1) if whole else grids
        y, out = _descrambled(request, shared, some, part), h[some]
        found = piecewise.run(
            prior, y, layout, _told(request, grids), request.options.delta, wanted, out
        )
        if not whole:
            h[some] = out
        with np.errstate(over="ignore"):
            err_var[some, 0] = found.err_var
        if watch:
            watch(len(grids))
        return found._replace(err_var=found.snr)

    if len(jobs) == 1:
        with _cores(request, threads):
            done = [work(slice(0, 1))]
    else:
        done = chunks.run(work, slices(len(jobs), 1), threads, latency)
    found = batches.join(done, [grids for _, _, grids, _ in jobs])
    noisy = np.flatnonzero(found.antennas.any(0))
    evidence = Evidence(
        found.findings, found.assumed, found.observed, 10 * np.log10(found.snr), noisy, found.turn
    )
    err_var = err_var.reshape(request.batch_shape + err_var.shape[1:])
    return report(model, request, h, found.k_hat, found.noise_var, err_var, evidence, latency)


@stage("decorrelate")
def _jobs(request: GridRequest, threads: int) -> list[tuple[Shared, Layout, Integer, slice]]:
    """Chunks of grids that share a layout, and which of its grids they are."""
    jobs, most = [], max(_CHUNK // (request.y[0].size * request.channel_shape[1]), 1)
    for shared in request.pilots.shared:
        grids, layout = np.arange(request.count)[shared.some], request.pilots.layout(shared)
        count = -(-len(grids) // most)
        parts = slices(len(grids), -(-len(grids) // (count + (count > 1) * (-count % threads))))
        jobs += [(shared, layout, grids[part], part) for part in parts]
    return jobs


@stage("decorrelate")
def _descrambled(request: GridRequest, shared: Shared, some: batches.Some, part: slice) -> Complex:
    """With a column for every subcarrier from the first pilot to the last."""
    y = request.y[some][..., shared.band]
    y = y if len(shared.rows) == y.shape[2] else y.take(shared.rows, 2)
    y = y * (shared.undo if len(shared.undo) == 1 else shared.undo[part])
    tones = request.pilots.tones[request.pilots.band][shared.band]
    if tones[-1] - tones[0] < len(tones):
        return y
    spread = np.zeros((*y.shape[:3], tones[-1] - tones[0] + 1), y.dtype)
    spread[..., tones - tones[0]] = y
    return spread


def _told(request: GridRequest, grids: Integer) -> Told:
    given, options = request.noise_var, (request.jumps, request.options.doppler)
    if given is None:
        return Told(np.full(len(grids), np.nan), [None] * len(grids), *options)
    if given.ndim == 1:
        return Told(given[grids], [None] * len(grids), *options)
    each = [interference.of_antennas(variances) for variances in given[grids]]
    noisy = [one if one.strength.size else None for one in each]
    return Told(np.array([one.floor for one in each]), noisy, *options)


def _cores(request: GridRequest, threads: int) -> AbstractContextManager[None]:
    if threads > 1 and request.y.size > _WORTH_SHARING:
        return chunks.shared_out(threads)
    return one_blas_thread()
