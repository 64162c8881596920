"""The posterior mean of the coefficients under a Gaussian prior with a variance for each.

The spectrum shows coefficients x as K·x, where K is real, and alike for every beam and stream.
"""

from collections.abc import Callable

import numpy as np

from beamscore.method.ndarrays import Array, Complex, Integer, Real
from beamscore.method.parts import each

_BINS = 1 << 17  # In one part, at most.
_FFT_COST = 120  # Entries of a dense product that take as long as one point of two FFTs.
_LARGEST_DENSE = 1500
_MOST_STEPS = 60
_LAST_SHARE = 0.3
TOLERANCE = 0.003  # Of the error that the noise leaves.

# K times rows [grids, rows, 2 · delays], each a real part and then an imaginary one.
Product = Callable[[Real], Real]


def product(kernel: Real, delays: Integer) -> Product:
    """For the kernel by lag, and delays [grids, delays]."""
    (grids, count), n_fft = delays.shape, len(kernel)
    if count**2 <= _FFT_COST * n_fft and count <= _LARGEST_DENSE:
        dense = kernel.take(np.abs(delays[:, None] - delays[..., None]), mode="clip")
        return lambda rows: (rows.reshape(grids, -1, count) @ dense).reshape(rows.shape)

    size = 1 << int(2 * np.ptp(delays, 1).max()).bit_length()
    lags = np.minimum(np.arange(size), size - np.arange(size))
    gains = np.fft.rfft(kernel.take(lags, mode="clip")).real.astype(np.float32)
    places = (delays - delays[:, :1])[:, None]

    def by_ffts(rows: Real) -> Real:
        spread = np.zeros((grids, 2 * rows.shape[1], size), np.float32)
        np.put_along_axis(spread, places, rows.reshape(grids, -1, count), 2)
        spread = np.fft.irfft(np.fft.rfft(spread, norm="ortho") * gains, norm="ortho")
        return np.take_along_axis(spread, places, 2).reshape(rows.shape)

    return by_ffts


def solve(times: Product, variance: Real, b: Complex, tolerance: float = TOLERANCE) -> Complex:
    """x with (K + 1/variance)·x = b, each [grids, beams, streams, delays]."""
    x, (grids, beams, _, delays) = np.empty_like(b), b.shape

    def solve_beams(some: slice) -> None:
        precision, right = (
            a.reshape(grids, -1, delays) for a in (1 / variance[:, some], b[:, some])
        )
        stacked: list[Array] = [
            np.concatenate(two, 2) for two in ([precision] * 2, [right.real, right.imag])
        ]
        rows = _conjugate_gradients(times, stacked[0], stacked[1], tolerance).reshape(
            grids, -1, b.shape[2], 2, delays
        )
        x[:, some].real, x[:, some].imag = rows[..., 0, :], rows[..., 1, :]

    size = b[0].size
    count = 1 if size < _BINS // 4 else min(2 * -(-size // (2 * _BINS)), beams)
    # Strong beams take more steps and are neighbours, so the parts take beams in turn.
    each(solve_beams, [slice(first, None, count) for first in range(count)])
    return x


def _conjugate_gradients(times: Product, precision: Real, residual: Real, tolerance: float) -> Real:
    """Each row is its own system, and stops when what is left to gain is small beside the error."""
    gain = 1 / (precision + 2)  # Twice oversampled, K has eigenvalues near 2 and near 0.
    error = gain.sum(2) / 2
    enough = tolerance / 2 * (error + error.mean(1, keepdims=True))
    # The last few rows may keep a little, as each step costs much the same however few they are.
    tolerable = _LAST_SHARE * enough.sum(1, keepdims=True)
    solution, live = np.empty_like(residual), np.arange(residual.shape[1])
    x, direction = np.zeros_like(residual), residual * gain
    tiny = np.float32(1e-20)
    rho, going = np.vecdot(residual, direction) + tiny, np.ones(error.shape, bool)
    for _ in range(_MOST_STEPS):
        image = times(direction)
        image += precision * direction
        step = (rho * going / (np.vecdot(direction, image) + tiny))[..., None]
        x += step * direction
        image *= step
        residual -= image
        np.multiply(residual, gain, out=image)
        rho, before = np.vecdot(residual, image) + tiny, rho
        direction *= (rho / before)[..., None]
        direction += image
        going &= rho > enough
        going &= np.vecdot(rho, going)[:, None] > tolerable
        kept = np.flatnonzero(going.any(0))
        if not len(kept):
            break
        if len(kept) <= len(live) - max(8, len(live) // 4):
            solution[:, live], live = x, live[kept]
            state: tuple[Array, ...] = x, residual, direction, precision, gain, rho, enough, going
            x, residual, direction, precision, gain, rho, enough, going = [
                s.take(kept, 1) for s in state
            ]
    solution[:, live] = x
    return solution
