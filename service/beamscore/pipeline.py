"""The method, on a few matrices: decorrelate → k̂ → beamspace → denoise → back."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from beamscore import caution, colour, scale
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
    white, white_noise, whitened = z, noise, None
    if pilots.colour is not None:
        whitened = colour.whiten(z, pilots.directions, noise[:, None] * pilots.colour, power)
        white, white_noise = whitened.white, whitened.variance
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
    if z[0].size < caution.TRUSTED_ENTRIES:
        given = request.channel_power is not None or request.snr_db is not None
        measured = None if given else scale.mean_power(white) / white_noise
        h, error = caution.tiny_array(white, h, error, power / white_noise, measured)
    if level.beyond is not None:
        h, error = caution.beyond_schedule(white, h, error, level.beyond, power / white_noise)
    h, err_var = (h, error * noise) if whitened is None else whitened.combine(h, error)
    if not total.all():
        h[total == 0] = 0
    contradicted = scale.contradicted(total, z.shape[1] * pilots.noisy_columns, noise, power)
    estimates = Estimates(h, level.k_hat, noise, power, err_var, contradicted)
    return estimates, [*clock, perf_counter()]


def _column(values: Real) -> Real:
    return values[:, None, None]
