"""From a caller's units to the model's, and the step k̂."""

from typing import NamedTuple

import numpy as np

from beamscore.method.denoise import Denoiser
from beamscore.method.ndarrays import Integer, Real, anywhere, larger
from beamscore.method.schedule import Levels
from beamscore.method.snapshot.beamspace import Kind
from beamscore.method.snapshot.decorrelate import Decorrelated
from beamscore.method.stopwatch import stage

FAR = 100.0  # A stated power that is this far below what y holds is not believed.


class ScoreModel(NamedTuple):
    """A network ε(x, k), and what it was trained on."""

    network: Denoiser
    levels: Levels
    beamspace: Kind
    scale_free: bool


class Level(NamedTuple):
    """How matrices meet the model: z/unit is denoised from step k̂, to z − sigma·ε."""

    k_hat: Integer
    unit: Real
    sigma: Real
    beyond: Real | None  # The noise variance over the nearest in the schedule, if any is outside.


@stage("lookup")
def look_up(model: ScoreModel, seen: Decorrelated) -> Level:
    """Look up k̂, and scale the channels to unit power, or as near as the model allows."""
    levels = model.levels
    power = larger(seen.power, seen.total / FAR - seen.noise)
    variance = seen.noise / power
    k_hat = levels.k_hat(variance)
    sigma_k, within, beyond = levels.sigma[k_hat], variance, None
    if anywhere((variance < levels.lowest) | (variance > levels.highest)):
        within = np.clip(variance, levels.lowest, levels.highest)
        beyond = variance / within
        power = power * np.maximum(beyond, 1)
    if model.scale_free:  # It takes any channel power, so the noise can match σ_k̂ exactly.
        sigma = (power * within) ** 0.5
        return Level(k_hat, sigma / sigma_k, sigma, beyond)
    unit = power**0.5
    return Level(k_hat, unit, unit * sigma_k, beyond)
