"""A request's grids through their pipeline, and into a result."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from beamscore.method import interference
from beamscore.method.checks.grid import Checked
from beamscore.method.grid import batches, stretchwise
from beamscore.method.grid.back import Wanted
from beamscore.method.grid.decorrelate import Told
from beamscore.method.grid.denoise.correct import PriorModel
from beamscore.method.grid.layout.stretches import Frame
from beamscore.method.grid.measure.figures import Measured, measure
from beamscore.method.ndarrays import Complex, Real, anywhere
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

_WORTH_SHARING = 80_000  # Entries of y, in one grid.
_CHUNK = 1 << 18  # Entries of the channel on the pilot symbols, in one pass of a batch.
# The same, for a chunk to be worth a thread, and the least that a grid counts for. In less, the
# threads mostly wait for each other to free the interpreter.
_WORTH_A_THREAD, _LEAST = 1 << 15, 1 << 10
_SLOT = 14  # A grid with few pilots counts as having one symbol of them in so many.
_NO_ANTENNAS = np.zeros(0, int)


class _Job(NamedTuple):
    """A chunk of grids that share a layout."""

    shared: Shared
    frame: Frame
    grids: batches.Some  # Of the request,
    part: slice  # and of those with that layout.


def estimate(
    model: Model, request: GridRequest, threads: int, watch: Watch | None, latency: dict[str, float]
) -> Result:
    prior = PriorModel(chunks.watched(model.prior, watch), model.levels)
    count, shape, double = request.count, request.channel_shape, request.y.itemsize == 16
    h = np.empty((count, *shape), request.y.dtype)
    err_var = np.empty((count, 1, *shape[1:]), np.float64 if double else np.float32)
    wanted = Wanted(request.symbols, request.pilots.tones[:: request.subcarrier_step].copy())
    jobs, cores = _jobs(request, threads)

    def work(job: _Job) -> tuple[Checked, Measured | None]:
        grids, delta = job.grids, request.options.delta
        y, out = _descrambled(request, job), h[grids]
        run = partial(stretchwise.run, prior, y, job.frame, _told(request, grids, len(y)), delta)
        if request.options.measure:
            found, measured = _measured(run, y, job.frame, request, grids, wanted, out)
        else:
            found, measured = run(wanted, out), None
        if not isinstance(grids, slice):
            h[grids] = out
        _store(err_var, grids, found.err_var)
        if watch:
            watch(len(y))
        return found, measured

    if len(jobs) == 1:
        with chunks.shared_out(cores) if cores > 1 else one_blas_thread():
            found, measured = work(jobs[0])
    else:
        found, measured = _in_chunks(work, jobs, count, cores, latency)
    evidence, figures = _evidence(found, request), measured._asdict() if measured else None
    return report(
        model, request, h, found.k_hat, found.noise_var, err_var, evidence, latency, figures
    )


def _in_chunks(
    work: Callable[[_Job], tuple[Checked, Measured | None]],
    jobs: list[_Job],
    count: int,
    threads: int,
    latency: dict[str, float],
) -> tuple[Checked, Measured | None]:
    def one(job: slice) -> tuple[Checked, Measured | None]:
        found, measured = work(jobs[job.start])
        return found._replace(err_var=found.snr), measured  # That is large, and stored already.

    done, every = chunks.run(one, slices(len(jobs), 1), threads, latency), np.arange(count)
    places, measured = [every[job.grids] for job in jobs], [m for _, m in done if m]
    found = batches.join([checked for checked, _ in done], places)
    return found, batches.join(measured, places) if measured else None


@np.errstate(over="ignore")
def _store(err_var: Real, grids: batches.Some, found: Real) -> None:
    err_var[grids, 0] = found


def _evidence(found: Checked, request: GridRequest) -> Evidence:
    noisy, stated = _NO_ANTENNAS, request.noise_var
    if anywhere(found.findings):
        noisy = np.flatnonzero(found.antennas.any(0))
        stated = None if stated is None else stated.reshape(request.count, -1).mean(1)
    figures = found.assumed, found.observed, 10 * np.log10(found.snr)
    return Evidence(found.findings, *figures, noisy, found.turn, stated)


def _measured(
    run: Callable[[Wanted, Complex], Checked],
    y: Complex,
    frame: Frame,
    request: GridRequest,
    grids: batches.Some,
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
def _jobs(request: GridRequest, threads: int) -> tuple[list[_Job], int]:
    """And how many threads they are worth. A lone grid's threads share out its parts."""
    sent, jobs = request.pilots, []
    if request.count == 1:
        (shared,) = sent.shared
        job = _Job(shared, sent.frame(shared), batches.ALL, batches.ALL)
        return [job], threads if request.y.size > _WORTH_SHARING else 1
    rows = max(len(sent.symbols), sent.n_sym // _SLOT)
    entries = request.y.shape[1] * request.channel_shape[1] * rows * sent.width
    worth = max(entries, _LEAST) / _WORTH_A_THREAD
    for shared in sent.shared:
        some, frame = shared.some, sent.frame(shared)
        grids = request.count if isinstance(some, slice) else len(some)
        fewest = -(-grids // max(_CHUNK // entries, 1))
        even = max(fewest, min(fewest + -fewest % threads, int(grids * worth)))
        for part in slices(grids, -(-grids // even)):
            jobs.append(_Job(shared, frame, part if isinstance(some, slice) else some[part], part))
    return jobs, threads if len(jobs) > 1 and request.count * worth >= len(jobs) else 1


@stage("decorrelate")
def _descrambled(request: GridRequest, job: _Job) -> Complex:
    """With a column for every subcarrier from the first pilot to the last."""
    shared = job.shared
    y = request.y[job.grids, ..., shared.band]
    y = y if len(shared.rows) == y.shape[2] else y.take(shared.rows, 2)
    y = y * (shared.undo if len(shared.undo) == 1 else shared.undo[job.part])
    if shared.tones is None:
        return y
    spread = np.zeros((*y.shape[:3], shared.tones[-1] + 1), y.dtype)
    spread[..., shared.tones] = y
    return spread


def _told(request: GridRequest, grids: batches.Some, count: int) -> Told:
    given, options = request.noise_var, (request.jumps, request.options.doppler)
    if given is None:
        return Told(np.array([np.nan] * count), [None] * count, *options)
    if given.ndim == 1:
        return Told(given[grids].copy(), [None] * count, *options)
    each = [interference.of_antennas(variances) for variances in given[grids]]
    noisy = [one if one.strength.size else None for one in each]
    return Told(np.array([one.floor for one in each]), noisy, *options)
