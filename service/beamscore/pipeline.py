"""The method, on a few matrices: decorrelate → k̂ → beamspace → denoise → back."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from beamscore import colour, scale
from beamscore.arrays import Complex, Flags, Integer, Real
from beamscore.beamspace import BEAMSPACES, from_planes, to_planes
from beamscore.denoise import Denoiser, denoise
from beamscore.model import Model
from beamscore.request import Request

STAGES = ("decorrelate", "lookup", "beamspace", "denoise", "inverse")


class Estimates(NamedTuple):
    """One entry per matrix."""

    h: Complex
    k_hat: Integer
    noise: Real  # After decorrelation.
    power: Real
    err_var: Real
    contradicted: Flags


def run(model: Model, network: Denoiser, request: Request) -> tuple[Estimates, list[float]]:
    """Estimates for a request that gives the noise or the SNR, and the clock between stages."""
    pilots, clock = request.pilots, [perf_counter()]
    z = request.y @ pilots.inverse
    clock.append(perf_counter())

    total = scale.mean_power(z)
    noise, power = scale.resolve(request, total)
    white, white_noise = z, noise
    if pilots.colour is not None:
        by_direction = noise[:, None] * pilots.colour
        white, white_noise = colour.whiten(z, pilots.directions, by_direction, power)
    level = scale.level(model, total, white_noise, power)
    clock.append(perf_counter())

    scaled = (white * _column(1 / level.unit)).astype(np.complex64)
    beamspace = BEAMSPACES[model.info.beamspace](scaled)
    x = to_planes(beamspace.forward(scaled))
    clock.append(perf_counter())

    eps, error = denoise(network, model.levels.sigma, x, level.k_hat, request.options.delta)
    clock.append(perf_counter())

    # The noise is taken from z itself, which so keeps its double precision at any SNR.
    h = white - beamspace.back(from_planes(eps)) * _column(level.sigma)
    err_var = error * white_noise
    if level.shrink is not None:
        h *= _column(level.shrink)
        err_var = np.where(level.shrink < 1, np.minimum(err_var, power), err_var)
    if pilots.colour is not None:
        h, err_var = colour.combine(z, pilots.directions, by_direction, white, h, error)
    if not total.all():
        h[total == 0] = 0
    contradicted = scale.contradicted(total, z[0].size, noise, power)
    estimates = Estimates(h, level.k_hat, noise, power, err_var, contradicted)
    return estimates, [*clock, perf_counter()]


def _column(values: Real) -> Real:
    return values[:, None, None]
