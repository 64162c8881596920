"""A request's matrices through their pipeline, in chunks, and into a result."""

from collections.abc import Callable, Iterator

import numpy as np

from beamscore.method.checks.findings import Finding
from beamscore.method.denoise import Denoiser
from beamscore.method.ndarrays import Integer, Real, anywhere, smaller
from beamscore.method.parts import slices
from beamscore.method.snapshot import floor, noise, pilots, review
from beamscore.method.snapshot.lookup import ScoreModel
from beamscore.method.snapshot.pilots import Pilots
from beamscore.method.snapshot.review import Models, Reviewed, Task
from beamscore.request.snapshot import Request
from beamscore.result import Result
from beamscore.runtime import chunks
from beamscore.runtime.chunks import Watch
from beamscore.runtime.model import Model
from beamscore.runtime.notices import Evidence
from beamscore.runtime.report import report

# A wrong variance shows in much of a batch. In a stray matrix these are chance, or scatter.
_COMMON = Finding.NOISE_GUESSED, Finding.NOISE_HIGHER
_COMMON_SHARE, _COMMON_FROM = 0.1, 20
_MOST_PASSES = 4  # In one part. With more, its arrays leave the cache.
_NO_ANTENNAS, _HIGHEST_SNR = np.zeros(0, int), np.array(1e20)[()]


def estimate(
    model: Model, request: Request, threads: int, watch: Watch | None, latency: dict[str, float]
) -> Result:
    models = _models(model, watch)
    size = model.chunk_size(request.y.shape[-2:])

    def run(task: Task) -> Reviewed:
        found = review.run(models, task)
        if watch:
            watch(np.size(found.k_hat))
        return found

    if not isinstance(request.pilots, Pilots):
        matrices = request.pilots

        def work(part: slice) -> Reviewed:
            task = _task(request, pilots.from_matrix(matrices[part.start])).part(part)
            return _with_noise(task, size, watch, run)

        found = _in_parts(work, request, slices(request.count, 1), threads, latency)
    elif request.count <= size:
        found = _with_noise(_task(request, request.pilots), size, watch, run)
    else:
        usual = models.usual._replace(network=_in_passes(models.usual.network, size))
        models = models._replace(usual=usual)
        # Beside the paper's network the interpreter's time is nothing, and more parts share better.
        parts = list(_tapering(request.count, size, 1 if models.as_told else _MOST_PASSES))

        def run_all(task: Task) -> Reviewed:
            return _in_parts(lambda part: run(task.part(part)), request, parts, threads, latency)

        found = _with_noise(_task(request, request.pilots), size, watch, run_all)

    findings, antennas = found.findings, _NO_ANTENNAS
    if anywhere(findings):
        findings = _without_strays(found)
        antennas = np.setdiff1d(found.antennas, -1)
    snr_db = 10 * np.log10(smaller(found.snr, _HIGHEST_SNR))
    evidence = Evidence(findings, found.assumed, found.observed, snr_db, antennas)
    return report(
        model, request, found.h, found.k_hat, found.noise_var, found.err_var, evidence, latency
    )


def _models(model: Model, watch: Watch | None) -> Models:
    other = (lambda: _score(model.uncalibrated, watch)) if model.is_shipped_default else None
    return Models(_score(model, watch), model.info.network == "paper", other)


def _score(model: Model, watch: Watch | None) -> ScoreModel:
    info = model.info
    assert info.beamspace != "angle-delay"
    return ScoreModel(chunks.watched(model, watch), model.levels, info.beamspace, info.scale_free)


def _task(request: Request, shared: Pilots) -> Task:
    delta = request.options.delta
    return Task(request.y, shared, request.given, delta, False, request.antenna_noise_var)


def _with_noise(
    task: Task, size: int, watch: Watch | None, run: Callable[[Task], Reviewed]
) -> Reviewed:
    """`run`, with the noise variance guessed if it was not given."""
    if task.given.noise_var is not None or task.given.snr_db is not None:
        return run(task)
    found_in_y = _survey(task, size, watch)
    guess = noise.guess(found_in_y, task.y.shape[-2], task.pilots, task.given.channel_power)
    given = task.given._replace(noise_var=guess.variance)
    path = found_in_y.path if task.pilots.colour is None else None  # Whitening would move it.
    found = run(task._replace(given=given, guessed=True, path=path))
    if not anywhere(guess.findings):
        return found
    uncertain, bound = guess.findings == Finding.NOISE_UNCERTAIN, guess.reported
    return found._replace(
        noise_var=np.where(uncertain, bound, found.noise_var),
        err_var=np.where(uncertain, bound * task.pilots.noise_gain, found.err_var),
        snr=np.where(uncertain, found.snr * found.noise_var / bound, found.snr),
        findings=found.findings | guess.findings,
    )


def _survey(task: Task, size: int, watch: Watch | None) -> floor.Survey:
    if task.y.ndim == 2:
        return floor.survey(task.y, task.pilots)
    survey = chunks.watched(floor.survey, watch)
    surveys = [survey(task.y[part], task.pilots) for part in slices(len(task.y), size)]
    return floor.Survey(*map(np.concatenate, zip(*surveys, strict=True)))


def _tapering(count: int, size: int, most: int) -> Iterator[slice]:
    """Parts of up to `most` passes of `size` matrices.

    Long ones spread the interpreter's time, and short ones at the end let threads finish together.
    """
    first = 0
    while first < count:
        passes = min(max((count - first) // (2 * size), 1), most)
        yield slice(first, first := first + passes * size)


def _in_passes(network: Denoiser, size: int) -> Denoiser:
    def run(x: Real, k: Integer) -> tuple[Real, Real]:
        if len(x) <= size:
            return network(x, k)
        eps, error = zip(*(network(x[part], k[part]) for part in slices(len(x), size)), strict=True)
        return np.concatenate(eps), np.concatenate(error)

    return run


def _in_parts(
    work: Callable[[slice], Reviewed],
    request: Request,
    parts: list[slice],
    threads: int,
    latency: dict[str, float],
) -> Reviewed:
    h = np.empty((request.count, *request.channel_shape), request.y.dtype)

    def keep(part: slice) -> Reviewed:
        found = work(part)
        h[part] = found.h
        return found._replace(h=h[part])

    done = chunks.run(keep, parts, threads, latency)
    return Reviewed(h, *map(np.concatenate, list(zip(*done, strict=True))[1:]))


def _without_strays(found: Reviewed) -> Integer:
    findings = found.findings
    for finding in _COMMON if findings.size >= _COMMON_FROM else ():
        flagged = findings & finding != 0
        if flagged.mean() < _COMMON_SHARE:
            proven = found.noise_var != found.assumed
            findings = np.where(proven, findings, findings & ~int(finding))
    return findings
