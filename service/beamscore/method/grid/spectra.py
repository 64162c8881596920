"""Between the band's positions and the window's delays, for each row of a batch."""

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, turns
from beamscore.method.parts import each

HALO = 2  # Delays on either side of the window, which a Hann window needs.


def to_delays(
    h: Complex,
    residual: Complex,
    weights: tuple[Real, Complex],
    pattern: Pattern,
    start: Integer,
    scale: Real,
) -> Complex:
    """The window and its halo, of the spectrum of h [grids, antennas, ports, rows, positions] and a
    residual with no ports, each with its `weights` [ports, rows, positions]. Times `scale`."""
    spectrum = np.empty((*h.shape[:4], pattern.delays + 2 * HALO), np.complex64)
    given = h, residual, *weights, start - HALO, scale, pattern.n_fft
    each(
        lambda part: write_delays(*given, part.start, part.stop, spectrum), batches.antenna_parts(h)
    )
    return spectrum


@compiled
def write_delays(
    h: Complex,
    residual: Complex,
    filled: Real,
    matched: Complex,
    start: Integer,
    scale: Real,
    n_fft: int,
    first_antenna: int,
    end_antenna: int,
    spectrum: Complex,
) -> None:
    """From each grid's `start` on, with the phase counted from the middle position."""
    some, middle = slice(first_antenna, end_antenna), (h.shape[4] - 1) / 2
    for g, delays in enumerate(start[:, None] + np.arange(spectrum.shape[4])):
        band = h[g, some] * filled + residual[g, some, None] * matched
        # NumPy's FFT stays in single precision, and is five times quicker, only with a norm.
        window = np.fft.ifft(band, n_fft, norm="ortho").take(delays, 3, mode="wrap")
        spectrum[g, some] = (
            window * turns(delays * (-middle / n_fft)) * float(scale[g] * n_fft**0.5)
        )


def to_positions(x: Complex, delays: Integer, pattern: Pattern) -> Complex:
    """The responses of coefficients [grids, antennas, streams, delays], as `Pattern.reach` says."""
    before, after = pattern.reach
    responses = np.empty((*x.shape[:3], before + after), np.complex64)
    given = x, delays, pattern.n_fft, len(pattern.weights), before
    parts = batches.antenna_parts(responses)
    each(lambda part: write_positions(*given, part.start, part.stop, responses), parts)
    return responses


@compiled
def write_positions(
    x: Complex,
    delays: Integer,
    n_fft: int,
    positions: int,
    before: int,
    first_antenna: int,
    end_antenna: int,
    responses: Complex,
) -> None:
    """Those `before` position zero come last."""
    some, places = (
        slice(first_antenna, end_antenna),
        np.r_[: responses.shape[3] - before, -before:0],
    )
    for g, own in enumerate(delays):
        whole = np.zeros((*x[g, some].shape[:2], n_fft), np.complex64)
        centring = turns(own * ((positions - 1) / 2 / n_fft)) * np.float32(n_fft**0.5)
        np.add.at(whole.T, own % n_fft, (x[g, some] * centring).T)
        responses[g, some] = np.fft.fft(whole, norm="ortho").take(places, 2)
