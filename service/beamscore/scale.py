"""From a caller's units to the model's: channel power, noise variance, and the step k̂."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.arrays import Complex, Flags, Integer, Real
from beamscore.model import Model
from beamscore.request import Request

TINY = 1e-120  # Stands in for a power of zero.
_FAR = 100.0  # A stated power that is this far below what y holds is not believed.


def mean_power(z: Complex) -> Real:
    """The mean of |z|² for each matrix, in double precision."""
    flat = z.reshape(*z.shape[:-2], -1)
    power: Real = np.vecdot(flat, flat).real / np.float64(flat.shape[-1])
    return power


def resolve(request: Request, total: Real) -> tuple[Real, Real]:
    """The noise variance η² after decorrelation, and the channel power.

    `total` is the measured mean power of each decorrelated matrix, which is the sum of the two.
    """
    power = request.channel_power
    snr = None if request.snr_db is None else 10 ** (request.snr_db / 10)
    if request.noise_var is not None:
        noise = request.noise_var * request.pilots.noise_gain
    else:
        assert snr is not None
        noise = (total + TINY) / (1 + snr) if power is None else power / snr
    if power is None and snr is not None:
        power = noise * snr
    if power is None:  # Less than half the standard error of `total` cannot be measured.
        power = np.maximum(total - noise, noise * (0.5 / math.prod(request.channel_shape) ** 0.5))
    return noise, power


def contradicted(total: Real, entries: float, noise: Real, power: Real) -> Flags:
    """True where y is too weak for its noise or too strong for its power, beyond any chance."""
    weakest = max(1 - 2 / entries**0.5, 0) ** 4 / 1.25
    return (total + 2 * TINY < weakest * noise) | (total > _FAR * (power + noise))


class Level(NamedTuple):
    """How matrices meet the model: z/unit is denoised from step k̂, to z − sigma·ε."""

    k_hat: Integer
    unit: Real
    sigma: Real
    beyond: Real | None  # The noise variance over the nearest in the schedule, if any is outside.


def level(model: Model, total: Real, noise: Real, power: Real) -> Level:
    """Look up k̂, and scale the channels to unit power, or as near as the model allows."""
    sigmas = model.levels.sigma
    power = np.maximum(power, total / _FAR - noise)
    variance = noise / power
    k_hat = model.levels.k_hat(variance)
    sigma_k, beyond = sigmas[k_hat], None
    within = np.minimum(np.maximum(variance, sigmas[1] ** 2), sigmas[-1] ** 2)
    if np.count_nonzero(within != variance):
        beyond = variance / within
        power = power * np.maximum(beyond, 1)
    if model.info.scale_free:  # It takes any channel power, so the noise can match σ_k̂ exactly.
        sigma = (power * within) ** 0.5
        return Level(k_hat, sigma / sigma_k, sigma, beyond)
    unit = power**0.5
    return Level(k_hat, unit, unit * sigma_k, beyond)
