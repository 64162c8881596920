"""Z = Y·P⁺, and how its power divides into channel and noise."""

from typing import NamedTuple

import numpy as np

from beamscore.method.kernels.snapshot_beams import projected
from beamscore.method.ndarrays import TINY, Complex, Real, anywhere, larger, stacked
from beamscore.method.snapshot.pilots import Pilots
from beamscore.method.stopwatch import stage

# Within these, and the bound on y, no square leaves the range of single precision.
_FAINTEST, _LOUDEST_GAIN = 1e-30, 10.0


class Given(NamedTuple):
    """What the caller said of each matrix's scale."""

    noise_var: Real | None
    channel_power: Real | None
    snr_db: Real | None

    def part(self, matrices: slice | tuple[int, ...]) -> "Given":
        return Given(*(None if figure is None else figure[matrices] for figure in self))


class Decorrelated(NamedTuple):
    """z = H + noise, with mean powers per entry."""

    z: Complex
    total: Real  # As measured.
    noise: Real  # η²
    power: Real  # The channel's.
    power_given: bool


@stage("decorrelate")
def decorrelate(y: Complex, pilots: Pilots, given: Given) -> Decorrelated:
    """`given` must hold the noise or the SNR. What it leaves open comes from the power of z."""
    z, total = _least_squares(y, pilots)
    power = given.channel_power
    snr = None if given.snr_db is None else 10 ** (given.snr_db / 10)
    if given.noise_var is not None:
        noise = given.noise_var * pilots.noise_gain + TINY
    else:
        assert snr is not None
        noise = (total + TINY) / (1 + snr) if power is None else power / snr
    if power is None and snr is not None:
        power = noise * snr
    if power is not None:
        return Decorrelated(z, total, noise, power, True)
    # Less than half the standard error of `total` cannot be measured.
    power = larger(total - noise, noise * (0.5 / (z.shape[-2] * z.shape[-1]) ** 0.5))
    return Decorrelated(z, total, noise, power, False)


def project(y: Complex, matrix: Complex) -> tuple[Complex, Real]:
    """y·matrix in the precision of `matrix`, and its mean power."""
    z, power = projected(stacked(y.astype(matrix.dtype, copy=False)), np.ascontiguousarray(matrix))
    return (z[0], power[0]) if y.ndim == 2 else (z, power)


def _least_squares(y: Complex, pilots: Pilots) -> tuple[Complex, Real]:
    """Z and its mean power, in single precision where y is, and its size is ordinary."""
    if y.dtype == np.complex64 and pilots.noise_gain < _LOUDEST_GAIN:
        z, total = project(y, pilots.inverse_single)
        if not anywhere(total < _FAINTEST):
            return z, total
    return project(y, pilots.inverse)
