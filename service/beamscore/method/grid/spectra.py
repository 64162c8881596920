"""Between the band's positions and the window's delays, for each row of a batch."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, turns

HALO = 2  # Delays on either side of the window, which a Hann window needs.


class Weights(NamedTuple):
    """Of a channel and of a residual, in their spectrum."""

    amplitude: Real  # [ports, rows]: the channel's, times the pattern's shares.
    matched: Complex  # [ports, rows, positions]


@compiled
def to_delays(
    h: Complex, residual: Complex, weights: Weights, pattern: Pattern, start: Integer, noise: Real
) -> Complex:
    """The window from each grid's `start`, and its halo, over the deviation of its `noise`.

    h is [grids, antennas, ports, rows, positions], and the residual has no ports. The phase is
    counted from the middle position.
    """
    n_fft, filled = pattern.n_fft, weights.amplitude[..., None] * pattern.shares
    spectrum = np.empty((*h.shape[:4], pattern.delays + 2 * HALO), np.complex64)
    for g, delays in enumerate(start[:, None] - HALO + np.arange(spectrum.shape[4])):
        factor = turns(delays * (pattern.positions[0] / n_fft)) * float(n_fft / noise[g]) ** 0.5
        for a in range(h.shape[1]):
            band = h[g, a] * filled + residual[g, a] * weights.matched
            # NumPy's FFT stays in single precision, and is five times quicker, only with a norm.
            window = np.fft.ifft(band, n_fft, norm="ortho").take(delays, 2, mode="wrap")
            spectrum[g, a] = window * factor
    return spectrum


def to_positions(x: Complex, delays: Integer, pattern: Pattern) -> Complex:
    """The responses of coefficients [grids, antennas, streams, delays], as `Pattern.reach` says."""
    (before, after), n_fft = pattern.reach, pattern.n_fft
    responses = np.empty((*x.shape[:3], pattern.length), np.complex64)
    for g, own in enumerate(delays):
        centring = turns(own * (-pattern.positions[0] / n_fft)) * np.float32(n_fft**0.5)
        for a in range(x.shape[1]):
            whole = np.zeros((x.shape[2], n_fft), np.complex64)
            np.add.at(whole.T, own % n_fft, (x[g, a] * centring).T)
            responses[g, a] = np.fft.fft(whole, norm="ortho").take(np.r_[:after, -before:0], 1)
    return responses
