"""The method, on a few matrices: decorrelate → k̂ → beamspace → denoise → back."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from beamscore import caution, colour, scale
from beamscore.arrays import Complex, Flags, Integer, Real, per_matrix
from beamscore.beamspace import BEAMSPACES, from_planes, to_planes
from beamscore.denoise import Denoiser, denoise
from beamscore.model import Model
from beamscore.request import Request

STAGES = ("decorrelate", "lookup", "beamspace", "denoise", "inverse")
# Within these, and the bound on y, no square leaves the range of single precision.
_FAINTEST, _LOUDEST_GAIN = 1e-30, 10.0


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
    z, total, ordinary = _decorrelate(request)
    clock.append(perf_counter())

    noise, power = scale.resolve(request, total)
    white, white_noise, whitened = z, noise, None
    if pilots.colour is not None:
        whitened = colour.whiten(z, pilots.directions, noise[..., None] * pilots.colour, power)
        white, white_noise = whitened.white, whitened.variance
    level = scale.level(model, total, white_noise, power)
    clock.append(perf_counter())

    scaled = (white * per_matrix(1 / level.unit, white)).astype(np.complex64, copy=False)
    beamspace = BEAMSPACES[model.info.beamspace](scaled)
    x = to_planes(beamspace.forward(scaled))
    clock.append(perf_counter())

    k_hat = np.array(level.k_hat, ndmin=1)
    eps, errors = denoise(network, model.levels.sigma, x, k_hat, request.options.delta)
    clock.append(perf_counter())

    # The noise is taken from z itself, which so keeps its own precision at any SNR.
    unit_noise = beamspace.back(from_planes(eps, z.shape[:-2]))
    h: Complex = white - unit_noise * per_matrix(level.sigma, white)
    error = errors if z.ndim == 3 else errors[0]
    if z.shape[-2] * z.shape[-1] < caution.TRUSTED_ENTRIES:
        given = request.channel_power is not None or request.snr_db is not None
        measured = None if given else scale.mean_power(white.astype(complex)) / white_noise
        h, error = caution.tiny_array(white, h, error, power / white_noise, measured)
    if level.beyond is not None:
        h, error = caution.beyond_schedule(white, h, error, level.beyond, power / white_noise)
    h, err_var = (h, error * noise) if whitened is None else whitened.combine(h, error)
    if not ordinary:
        h[total == 0] = 0
    contradicted = scale.contradicted(total, z.shape[-2] * pilots.noisy_columns, noise, power)
    estimates = Estimates(h, level.k_hat, noise, power, err_var, contradicted)
    return estimates, [*clock, perf_counter()]


def _decorrelate(request: Request) -> tuple[Complex, Real, bool]:
    """Z = Y·P⁺, its mean power, and whether that is ordinary enough for single precision."""
    y, pilots = request.y, request.pilots
    if y.dtype == np.complex64 and pilots.noise_gain < _LOUDEST_GAIN:
        z = y @ pilots.inverse_single
        total = scale.mean_power(z)
        if not np.count_nonzero(total < _FAINTEST):
            return z, total, True
    z = y @ pilots.inverse
    return z, scale.mean_power(z), False
