"""Pilots that are not orthogonal, whose noise is stronger along some transmit directions.

The network knows white noise only, and takes a noisy direction for signal. So it is given a
whitened copy, and what it learns from that is then weighed against the data, direction by
direction. This is one round of expectation propagation.
"""

from functools import lru_cache

import numpy as np

from beamscore.arrays import Complex, Real
from beamscore.scale import TINY


def whiten(z: Complex, directions: Complex, noise: Real, power: Real) -> tuple[Complex, Real]:
    """A copy of `z` with white noise, and its variance. `noise` is [batch, n_tx], by direction.

    Directions that are mostly noise are turned down, and the rest are topped up with a fixed
    pseudo-noise, so that the same input always gives the same answer.
    """
    gain = np.minimum(power[:, None] / noise, 1)
    gain /= gain.mean(1, keepdims=True)
    left = gain**2 * noise
    variance = left.max(1)
    top_up = np.sqrt(variance[:, None] - left)[:, None] * _pseudo_noise(z.shape[1:])
    return (z @ directions * gain[:, None] + top_up) @ directions.conj().T, variance


def combine(
    z: Complex, directions: Complex, noise: Real, white: Complex, h: Complex, kept: Real
) -> tuple[Complex, Real]:
    """The estimate and its error, given that `white` was denoised to `h`.

    `kept` is the share of white's noise that is still in `h`. Taking it out leaves a prior mean
    that is independent of the noise, for a Wiener filter along each direction.
    """
    kept = np.minimum(kept, 0.99)[:, None, None]
    prior = (h - kept * white) / (1 - kept)
    innovation = (z - prior) @ directions
    spread = np.mean(np.abs(innovation) ** 2, 1)
    variance = _prior_variance(spread, noise, z.shape[1])
    gain = variance / (variance + noise)
    return prior + innovation * gain[:, None] @ directions.conj().T, (gain * noise).mean(1)


def _prior_variance(spread: Real, noise: Real, rows: int) -> Real:
    """The likeliest v in spread = v + noise, and at least its own standard error."""
    variance = spread.min(1, keepdims=True)
    for _ in range(3):
        total = variance + noise + TINY
        least = total.min(1, keepdims=True)
        weight = (least / total) ** 2
        mass = weight.sum(1, keepdims=True)
        fitted = (weight * (spread - noise)).sum(1, keepdims=True) / mass
        variance = np.maximum(fitted, 0.5 * least / np.sqrt(rows * mass))
    return variance


@lru_cache(maxsize=8)
def _pseudo_noise(shape: tuple[int, int]) -> Complex:
    parts = np.random.default_rng(0xBEA5C03E).standard_normal((*shape, 2)) * 0.5**0.5
    return parts.view(complex)[..., 0]
