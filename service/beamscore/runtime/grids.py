"""A request's grids through their pipeline, and into a result."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from beamscore.method import interference
from beamscore.method.checks.grid import Checked
from beamscore.method.grid import batches, stretchwise
from beamscore.method.grid.back import Wanted
from beamscore.method.grid.decorrelate import Told
from beamscore.method.grid.denoise.correct import PriorModel
from beamscore.method.grid.layout.stretches import Frame
from beamscore.method.grid.measure.figures import Measured, measure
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
_SLOT = 14  # A grid with few pilots counts as having one symbol of them in so many.


def estimate(
    model: Model, request: GridRequest, threads: int, watch: Watch | None, latency: dict[str, float]
) -> Result:
    prior = PriorModel(chunks.watched(model.prior, watch), model.levels)
    h = np.empty((request.count, *request.channel_shape), request.y.dtype)
    err_var = np.empty((request.count, 1, *h.shape[2:]), h.real.dtype)
    wanted = Wanted(request.symbols, request.pilots.tones[:: request.subcarrier_step])
    jobs = _jobs(request, threads)

    def work(job: slice) -> tuple[Checked, Measured | None]:
        shared, frame, grids, part = jobs[job.start]
        whole = grids[-1] - grids[0] < len(grids)
        some = slice(grids[0], grids[-1] + 1) if whole else grids
        y, out = _descrambled(request, shared, some, part), h[some]
        run = partial(
            stretchwise.run, prior, y, frame, _told(request, grids), request.options.delta
        )
        if request.options.measure:
            found, measured = _measured(run, y, frame, request, grids, wanted, out)
        else:
            found, measured = run(wanted, out), None
        if not whole:
            h[some] = out
        with np.errstate(over="ignore"):
            err_var[some, 0] = found.err_var
        if watch:
            watch(len(grids))
        return found._replace(err_var=found.snr), measured

    if len(jobs) == 1:
        with _cores(request, threads):
            done = [work(slice(0, 1))]
    else:
        done = chunks.run(work, slices(len(jobs), 1), threads, latency)
    places: list[batches.Some] = [grids for _, _, grids, _ in jobs]
    found = batches.join([checked for checked, _ in done], places)
    noisy = np.flatnonzero(found.antennas.any(0))
    snr_db, stated = 10 * np.log10(found.snr), request.noise_var
    stated = None if stated is None else stated.reshape(request.count, -1).mean(1)
    evidence = Evidence(
        found.findings, found.assumed, found.observed, snr_db, noisy, found.turn, stated
    )
    measured = [figures for _, figures in done if figures]
    figures = batches.join(measured, places)._asdict() if measured else None
    return report(
        model, request, h, found.k_hat, found.noise_var, err_var, evidence, latency, figures
    )


def _measured(
    run: Callable[[Wanted, Complex], Checked],
    y: Complex,
    frame: Frame,
    request: GridRequest,
    grids: Integer,
    wanted: Wanted,
    out: Complex,
) -> tuple[Checked, Measured]:
    """Measurements need the whole channel, whatever part of it is wanted."""
    every = Wanted(np.arange(request.pilots.n_sym), np.arange(frame.pilots.shape[2]))
    is_whole = all(map(np.array_equal, every, wanted))
    h = out if is_whole else np.empty((*out.shape[:3], *map(len, every)), out.dtype)
    found, given = run(every, h), request.noise_var
    noise_var = given[grids] if given is not None and given.ndim > 1 else found.noise_var[:, None]
    measured = measure(y, frame, h, found, np.broadcast_to(noise_var, y.shape[:2]))
    if not is_whole:
        part = np.s_[..., wanted.symbols[:, None], wanted.subcarriers]
        out[...], found = h[part], found._replace(err_var=found.err_var[part])
    return found, measured


@stage("decorrelate")
def _jobs(request: GridRequest, threads: int) -> list[tuple[Shared, Frame, Integer, slice]]:
    """Chunks of grids that share a layout, and which of its grids they are."""
    sent, (n_rx, n_tx, *_) = request.pilots, request.channel_shape
    rows = max(len(sent.symbols), sent.n_sym // _SLOT)
    jobs, most = [], max(_CHUNK // (n_rx * n_tx * rows * int(np.ptp(sent.tones[sent.band]) + 1)), 1)
    for shared in request.pilots.shared:
        grids, frame = np.arange(request.count)[shared.some], sent.frame(shared)
        count = -(-len(grids) // most)
        parts = slices(len(grids), -(-len(grids) // (count + (count > 1) * (-count % threads))))
        jobs += [(shared, frame, grids[part], part) for part in parts]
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
