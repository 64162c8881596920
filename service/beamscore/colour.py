"""Pilots that are not orthogonal, whose noise is stronger along some transmit directions.

The network knows white noise only, and takes a noisy direction for signal. So it is given a
whitened copy, and what it learns from that is then weighed against the data, direction by
direction. This is one round of expectation propagation.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamscore.arrays import Complex, Real
from beamscore.synthetic import complex_noise

_TURNED_DOWN_AT = 3.0  # Noise over channel power that halves a direction. Chosen by simulation.


class Whitened(NamedTuple):
    """Decorrelated matrices `z`, and the copy `white` whose noise has about one `variance`."""

    z: Complex
    white: Complex
    variance: Real
    directions: Complex
    noise: Real  # [..., 1, n_tx], along each direction.
    lost: Real  # Likewise: the channel power that turning down took away.

    def combine(self, h: Complex, kept: Real) -> tuple[Complex, Real]:
        """The estimate and its error, if `white` was denoised to `h` with error kept·variance.

        (h − kept·white)/(1 − kept) is a prior mean that is independent of the noise, with variance
        kept·variance/(1 − kept). This is its Wiener filter, written so as to hold at kept = 1.
        """
        kept = np.minimum(kept, 1)[..., None, None]
        error = kept * self.variance[..., None, None]
        weight = self.noise / (error + self.noise * (1 - kept))
        pull = (h - self.white + (1 - kept) * (self.white - self.z)) @ self.directions
        err_var = weight * error + (weight * (1 - kept)) ** 2 * self.lost
        return self.z + pull * weight @ self.directions.conj().T, err_var.mean((-2, -1))


def whiten(z: Complex, directions: Complex, noise: Real, power: Real) -> Whitened:
    """Turn down directions that are mostly noise, and top up the quiet ones.

    `noise` is [..., n_tx]. The pseudo-noise is fixed, so one input always gives one answer.
    """
    noise, power = noise[..., None, :], power[..., None, None]
    gain = 1 / (1 + noise / (_TURNED_DOWN_AT * power))
    gain /= gain.mean(-1, keepdims=True)
    left = gain**2 * noise
    variance = np.sqrt(np.mean(left**2, -1, keepdims=True))
    top_up = np.sqrt(np.maximum(variance - left, 0)) * _pseudo_noise(z.shape[-2:])
    white = (z @ directions * gain + top_up) @ directions.conj().T
    lost = 0.5 * power * np.maximum(1 - gain, 0) ** 2  # The network restores about half.
    return Whitened(z, white, variance[..., 0, 0], directions, noise, lost)


@lru_cache(maxsize=8)
def _pseudo_noise(shape: tuple[int, int]) -> Complex:
    return complex_noise(shape, np.random.default_rng(0xBEA5C03E))
