"""The pipeline, and then a second look at each matrix whose data contradicts its request."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beamscore.method import interference
from beamscore.method.checks.screen import screen
from beamscore.method.checks.snapshot import Verdict, check
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import TINY, Complex, Integer, Real, anywhere
from beamscore.method.snapshot import layout, pipeline
from beamscore.method.snapshot.decorrelate import Given
from beamscore.method.snapshot.lookup import ScoreModel
from beamscore.method.snapshot.pilots import Pilots, named
from beamscore.method.snapshot.pipeline import Estimates
from beamscore.method.snapshot.shrinkage import noise_bound, shrink

_ROUNDS = 2  # Of filling in the directions that were turned down.
_SHRINKAGE_BELOW = 0.4  # The SNR under which exact shrinkage beats the network's own.


class Models(NamedTuple):
    usual: ScoreModel
    as_told: bool  # It warns, and changes nothing.
    uncalibrated: Callable[[], ScoreModel] | None  # If there is one, layouts are recognised too.


class Reviewed(NamedTuple):
    """One entry per matrix. Variances are per entry of y."""

    h: Complex
    k_hat: Integer
    err_var: Real
    snr: Real
    noise_var: Real  # As used.
    assumed: Real  # What `observed` is held against.
    observed: Real
    findings: Integer
    antennas: Integer  # The first noisy one, or −1.


class Task(NamedTuple):
    """Matrices [count, n_rx, n_p], or a lone one, with what is known of them."""

    y: Complex
    pilots: Pilots
    given: Given
    delta: int | None
    guessed: bool  # The noise variance is ours.
    antenna_noise_var: Real | None
    path: Real | None = None  # The strongest, if the guess has found it already.

    def part(self, index: slice | tuple[int, ...]) -> "Task":
        by_antenna = None if self.antenna_noise_var is None else self.antenna_noise_var[index]
        path = None if self.path is None else self.path[index]
        given = self.given.part(index)
        return self._replace(y=self.y[index], given=given, antenna_noise_var=by_antenna, path=path)


def run(models: Models, task: Task) -> Reviewed:
    found = pipeline.run(models.usual, task.y, task.pilots, task.given, task.delta, task.path)
    noise_var = task.given.noise_var
    noise_var = found.noise / task.pilots.noise_gain if noise_var is None else noise_var
    wrong, odd = screen(task.y, task.pilots, found)
    odd = odd if odd is not None and models.uncalibrated else wrong & np.False_
    none = found.k_hat * 0
    figures = found.h, found.k_hat, found.err_var, found.power / found.noise
    reviewed = Reviewed(*figures, noise_var, noise_var, noise_var, none, none - 1)
    suspect = wrong | odd if task.antenna_noise_var is None else np.ones_like(wrong)
    if not anywhere(suspect):
        return reviewed
    reviewed = Reviewed._make([found.h, *map(np.array, reviewed[1:])])
    for index in map(tuple, np.argwhere(suspect)):
        first = Reviewed(*(field[index] for field in reviewed))
        second = _review(models, task.part(index), first, bool(wrong[index]), bool(odd[index]))
        for field, value in zip(reviewed, second, strict=True):
            field[index] = value
    return reviewed


def _review(models: Models, task: Task, first: Reviewed, wrong: bool, odd: bool) -> Reviewed:
    y, pilots, noise_var = task.y, task.pilots, float(first.noise_var)
    verdict, power = Verdict(), float(first.snr) * (noise_var * pilots.noise_gain + TINY)
    if task.antenna_noise_var is not None:
        told = interference.of_antennas(task.antenna_noise_var)
        white = check(told.turn_down(y), pilots, told.floor, power, False)
        verdict = white._replace(interference=told, proven=white.proven or told.floor)
    elif wrong:
        verdict = check(y, pilots, noise_var, power, task.guessed)
    noisy = (
        verdict.interference
        if verdict.interference and verdict.interference.strength.size
        else None
    )
    if models.as_told or not noise_var:
        unmodelled = max(
            verdict.unmodelled, (verdict.observed if noisy else verdict.proven or 0) - noise_var
        )
        verdict, noisy, odd = verdict._replace(proven=None, unmodelled=unmodelled), None, False

    given, second = task.given, first
    if verdict.proven is not None:
        second = second._replace(noise_var=np.array(verdict.proven))
        given = Given(second.noise_var[()], given.channel_power, None)
    shape = None
    if models.uncalibrated and (odd or noisy) and y.any():
        z = (noisy.turn_down(y) if noisy else y) @ pilots.inverse
        shape = layout.recognise(z, float(second.noise_var) * pilots.noise_gain + TINY)
    if shape and not shape.calibrated and task.guessed and not pilots.spare:
        bound = np.minimum(second.noise_var, noise_bound(y @ pilots.row_space))
        given, second = given._replace(noise_var=bound), second._replace(noise_var=bound)
    if shape or noisy or given is not task.given:

        def estimate(y: Complex) -> Estimates:
            return _in_layout(models, task._replace(y=y, given=given), shape)

        found = _around(noisy, estimate, y, pilots) if noisy else estimate(y)
        reordered = shape and shape.calibrated and len(shape.users) == 1
        if reordered and given is task.given and not noisy and found.err_var > first.err_var:
            found = found._replace(h=first.h, k_hat=first.k_hat, err_var=first.err_var)
        second = second._replace(
            h=found.h, k_hat=found.k_hat, err_var=found.err_var, snr=found.power / found.noise
        )
    own = verdict.interference if task.antenna_noise_var is None else None
    return second._replace(
        err_var=second.err_var + verdict.unmodelled * pilots.noise_gain,
        assumed=np.array(own.floor) if own else first.noise_var,
        observed=np.array(verdict.observed),
        findings=np.array(verdict.findings),
        antennas=own.antennas[0] if own and own.antennas.size else first.antennas,
    )


def _in_layout(models: Models, task: Task, shape: layout.Layout | None) -> Estimates:
    y, pilots, given, delta = task[:4]
    if shape is None or models.uncalibrated is None:
        return pipeline.run(models.usual, y, pilots, given, delta)
    if not shape.calibrated:
        found = pipeline.run(models.uncalibrated(), y, pilots, given, delta)
        if pilots.colour is not None:
            return found
        weight = 0.7 / (1 + float(found.power / found.noise / _SHRINKAGE_BELOW) ** 2)
        low_rank = shrink(y @ pilots.inverse, float(found.noise))
        return found._replace(h=found.h + weight * (low_rank - found.h))
    if len(shape.users) == 1:
        found = pipeline.run(
            models.usual, y[shape.rows], pilots.reordered(shape.columns), given, delta
        )
        h = np.empty_like(found.h)
        h[np.arange(len(h))[shape.rows][:, None], np.arange(h.shape[1])[shape.columns]] = found.h
        return found._replace(h=h)

    whole = pipeline.run(models.usual, y, pilots, given, delta)
    if len(y) < len(pilots.matrix):
        alone, axis = Given(whole.noise / pilots.noise_gain, None, None), 0
        parts = [pipeline.run(models.usual, y[user], pilots, alone, delta) for user in shape.users]
    else:
        z, parts, axis = y @ pilots.inverse, [], 1
        gains = np.vecdot(pilots.inverse.T, pilots.inverse.T).real / pilots.noise_gain
        for user in shape.users:
            alone, own = Given(whole.noise * gains[user].mean(), None, None), z[:, user]
            parts.append(
                pipeline.run(models.usual, own, named("identity", len(own.T)), alone, delta)
            )
    err_var = np.sum([part.err_var * part.h.size for part in parts], 0) / whole.h.size
    return whole._replace(h=np.concatenate([part.h for part in parts], axis), err_var=err_var)


def _around(
    noisy: Interference, estimate: Callable[[Complex], Estimates], y: Complex, pilots: Pilots
) -> Estimates:
    found = estimate(noisy.turn_down(y))
    for _ in range(_ROUNDS):
        fit = found.h @ pilots.matrix
        noisy = noisy.refined(y - fit)
        found = estimate(noisy.turn_down(y, fit))
    # What is left along each noisy direction is worth adding only if it stands above its noise.
    left = noisy.along(y @ pilots.inverse - found.h)
    noise = noisy.strength * noisy.floor * pilots.noise_gain
    n_tx = left.shape[1]
    power = np.maximum(np.mean(np.abs(left) ** 2, 1) - noise * (1 + 1 / n_tx**0.5), 0)
    power = np.minimum(power, 3 * found.power)
    gain = power / (power + noise)
    lost = np.maximum(gain * noise, np.minimum(found.err_var * noisy.strength, found.power / 2))
    return found._replace(
        h=found.h + noisy.spread(left, gain), err_var=found.err_var + lost.sum() / len(y)
    )
