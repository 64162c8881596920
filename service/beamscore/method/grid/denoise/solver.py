"""The posterior mean of the paths' amounts, under a Gaussian prior with a variance for each.

The spectrum shows amounts c as K·T·c. K and T are real, and alike for every beam and stream.
"""

from collections.abc import Callable

import numpy as np

from beamscore.method.grid.denoise.taps import gather, spread
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Array, Complex, Integer, Real

_FFT_COST = 200  # Entries of a dense product that take as long as one point of two FFTs.
_LARGEST_DENSE = 1500
_MOST_STEPS = 60
TOLERANCE = 0.003  # Of the error that the noise leaves.

Product = Callable[[Complex], Complex]  # With rows [grids, rows, delays].


def solve(
    kernel: Real,
    delays: Integer,
    taps: Real,
    variance: Real,
    b: Complex,
    tolerance: float = TOLERANCE,
) -> Complex:
    """c with (Tᵀ·K·T + 1/variance)·c = Tᵀ·b, each [grids, rows, delays]. `kernel` is K by lag."""
    method = dense_amounts if _is_dense(kernel, delays) else _amounts
    return method(kernel, delays, taps, variance, b, tolerance, _MOST_STEPS)


@compiled
def dense_amounts(
    kernel: Real,
    delays: Integer,
    taps: Real,
    variance: Real,
    b: Complex,
    tolerance: float,
    most_steps: int,
) -> Complex:
    """For so few delays that K can be written out."""
    return _amounts(kernel, delays, taps, variance, b, tolerance, most_steps)


def _is_dense(kernel: Real, delays: Integer) -> bool:
    return bool(delays.shape[1] ** 2 <= min(_FFT_COST * len(kernel), _LARGEST_DENSE**2))


def product(kernel: Real, delays: Integer) -> Product:
    """K, for delays [grids, delays]."""
    if _is_dense(kernel, delays):
        dense = kernel.take(np.abs(delays[:, None] - delays[..., None]), mode="clip")
        return lambda rows: rows.real.copy() @ dense + 1j * (rows.imag.copy() @ dense)

    size = 1 << int(2 * np.ptp(delays, 1).max()).bit_length()
    lags = np.minimum(np.arange(size), size - np.arange(size))
    gains = np.fft.fft(kernel.take(lags, mode="clip")).real.astype(np.float32)
    places = (delays - delays[:, :1])[:, None]

    def by_ffts(rows: Complex) -> Complex:
        every = np.zeros((*rows.shape[:2], size), np.complex64)
        np.put_along_axis(every, places, rows, 2)
        every = np.fft.ifft(np.fft.fft(every, norm="ortho") * gains, norm="ortho")
        return np.take_along_axis(every, places, 2)

    return by_ffts


def _amounts(
    kernel: Real,
    delays: Integer,
    taps: Real,
    variance: Real,
    b: Complex,
    tolerance: float,
    most_steps: int,
) -> Complex:
    """By conjugate gradients. Each row stops when what is left to gain is small beside its error."""
    times, precision, residual = product(kernel, delays), 1 / variance, gather(taps, b)
    gain = 1 / (precision + 2)  # Twice oversampled, K has eigenvalues near 2 and near 0.
    error = gain.sum(2) / 2
    enough = tolerance / 2 * (error + error.mean(1, keepdims=True))
    amounts, live = np.empty_like(b), np.arange(b.shape[1])
    x, direction, tiny = np.zeros_like(b), residual * gain, np.float32(1e-20)
    rho, going = np.vecdot(residual, direction).real + tiny, np.ones(error.shape, bool)
    for _ in range(most_steps):
        image = gather(taps, times(spread(taps, direction))) + precision * direction
        step = (rho * going / (np.vecdot(direction, image).real + tiny))[..., None]
        x += step * direction
        residual -= step * image
        rho, before = np.vecdot(residual, residual * gain).real + tiny, rho
        direction = residual * gain + (rho / before)[..., None] * direction
        going &= rho > enough
        kept = np.flatnonzero(going.any(0))
        amounts[:, live], live = x, live[kept]
        if not len(live):
            break
        state: tuple[Array, ...] = x, residual, direction, precision, gain, rho, enough, going
        x, residual, direction, precision, gain, rho, enough, going = (s[:, kept] for s in state)
    return amounts
