"""What the weights of `evidence` imply: covariances over time, and what the pilots cannot tell."""

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.time.factors import Factors
from beamscore.method.grid.time.tables import Tables
from beamscore.method.ndarrays import Array, Complex, Integer, Real, squared


def moment_covariances(
    weights: Real, factors: Complex, shift: Real, correlation: Real, times: Integer, amplitude: Real
) -> tuple[Complex, Complex, Complex]:
    """If the motion is smooth, that of the moments, and of every symbol with them. Then the free
    factors' share of the first."""
    every, count = np.concatenate([times, np.arange(0, correlation.shape[1], 2)]), len(times)
    by_lag = (weights @ correlation).take(np.abs(every[:, None] - times), 3)
    turn = np.exp(1j * np.pi * shift[..., None] * every)
    turned = by_lag[:, :, 1] * turn[..., None] * turn[..., None, :count].conj()
    cross: Array = (by_lag[:, :, 0] + turned) * amplitude[:, None]
    unit = factors[:, :, 2:] * amplitude[:, None]
    unit /= np.sqrt(squared(unit).sum(3, keepdims=True) + 1e-40)
    free = (by_lag[:, :, 2:, :count] * unit[..., None] * unit[..., None, :].conj()).sum(2)
    smooth: Array = amplitude[..., None] * cross[:, :, :count]
    return smooth, cross[:, :, count:], free


def doubts(
    weights: Real, free: Real, kept: Integer, factors: Factors, table: Tables
) -> tuple[Real, Real, Real]:
    """The last three fields of `Motion`."""
    (_, _, blur, shift, sharpness), (deviation, gap, between, beyond, too_fast) = factors, table[4:]
    by_spread, turned, apart = weights[:, :, :2].sum(2), weights[:, :, 1].sum(2), gap > 1
    loose = free[..., None, None]
    left = (1 - loose) * deviation[:, kept - 1].swapaxes(0, 1) + loose * deviation[:, -1]
    # The mean of the deviation, since that of the variance is all from the fastest explanations.
    unexplained = np.square(np.vecmat(by_spread, left))
    # A ramp may as well have turned the other way between the pilots.
    other = priors.offset(1 / gap - np.abs(shift))
    mistaken = turned * other / (other + priors.offset(shift)) * apart
    unexplained += np.square(2 * mistaken)[..., None] * between
    unexplained += (turned / sharpness)[..., None] * beyond
    unexplained = np.minimum(unexplained, 1.5) + (free * blur)[..., None]
    return unexplained, (by_spread * too_fast).sum(2) * apart + mistaken, turned * shift
