"""The posterior mean of the paths' amounts, under a Gaussian prior with a variance for each.

The spectrum shows amounts c as K·T·c. K and T are real, and alike for every beam and stream.
"""

from collections.abc import Callable

import numpy as np

from beamscore.method.grid.denoise.taps import gather, spread
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Array, Complex, Integer, Real
from beamscore.method.parts import each, slices

_FFT_COST = 1000  # Entries of a dense product that take as long as one point of two FFTs.
_LARGEST_DENSE = 1500
_MOST_STEPS = 60
_FAINT = 0.12  # A variance.
_BINS = 1 << 13  # That are worth threads.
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
    if not _is_dense(kernel, delays):
        times = product(kernel, delays)
        return _amounts(times, taps, variance, b, _FAINT, tolerance, _MOST_STEPS)
    amounts, given = np.empty_like(b), (kernel, delays, taps, variance, b, _FAINT, tolerance)
    # Strong beams take more steps and are neighbours, so a part is a fraction of a thread's share.
    parts = slices(b.shape[1], b.shape[1] if b.size < _BINS else -(-b.shape[1] // 24) * 6)
    each(lambda rows: dense_amounts(*given, _MOST_STEPS, rows.start, rows.stop, amounts), parts)
    return amounts


@compiled
def dense_amounts(
    kernel: Real,
    delays: Integer,
    taps: Real,
    variance: Real,
    b: Complex,
    faint: float,
    tolerance: float,
    most_steps: int,
    first_row: int,
    end_row: int,
    amounts: Complex,
) -> None:
    """Write those of some rows, for so few delays that K can be written out."""
    times, rows = _written_out(kernel, delays), slice(first_row, end_row)
    amounts[:, rows] = _amounts(times, taps, variance, b, faint, tolerance, most_steps, rows)


def _written_out(kernel: Real, delays: Integer) -> Product:
    dense = kernel.take(np.abs(delays[:, None] - delays[..., None]), mode="clip")
    return lambda rows: rows.real.copy() @ dense + 1j * (rows.imag.copy() @ dense)


def _is_dense(kernel: Real, delays: Integer) -> bool:
    return bool(delays.shape[1] ** 2 <= min(_FFT_COST * len(kernel), _LARGEST_DENSE**2))


def product(kernel: Real, delays: Integer) -> Product:
    """K, for delays [grids, delays]."""
    if _is_dense(kernel, delays):
        return _written_out(kernel, delays)

    size = 1 << int(2 * np.ptp(delays, 1).max()).bit_length()
    lags = np.minimum(np.arange(size), size - np.arange(size))
    gains = np.fft.fft(kernel.take(lags, mode="clip")).real.astype(np.float32)
    places = (delays - delays[:, :1])[:, None]

    def by_ffts(rows: Complex) -> Complex:
        every: Complex = np.zeros((*rows.shape[:2], size), np.complex64)
        np.put_along_axis(every, places, rows, 2)
        every = np.fft.ifft(np.fft.fft(every, norm="ortho") * gains, norm="ortho")
        return np.take_along_axis(every, places, 2)

    return by_ffts


def _amounts(
    times: Product,
    taps: Real,
    variance: Real,
    b: Complex,
    faint: float,
    tolerance: float,
    most_steps: int,
    rows: slice = slice(None),
) -> Complex:
    """Faint paths hardly move the others, so they only take their share of what those leave."""
    gain = variance / (1 + 2 * variance)  # Twice oversampled, K has eigenvalues near 2 and near 0.
    error = gain.sum(2) / 2
    enough = tolerance / 2 * (error[:, rows] + error.mean(1, keepdims=True))
    seen, gain, variance = gather(taps, b[:, rows]), gain[:, rows], variance[:, rows]

    def matrix(amounts: Complex) -> Complex:
        return gather(taps, times(spread(taps, np.ascontiguousarray(amounts))))

    known = 1 / variance, gain * (variance > faint), enough
    strong = _conjugate_gradients(matrix, seen.copy(), *known, most_steps)
    return strong + (seen - matrix(strong)) * (gain * (variance <= faint))


def _conjugate_gradients(
    matrix: Product, residual: Complex, precision: Real, gain: Real, enough: Real, most_steps: int
) -> Complex:
    """Each row is its own system, and stops when what is left to gain is little `enough`."""
    solution, live = np.empty_like(residual), np.arange(residual.shape[1])
    x, direction, tiny = np.zeros_like(residual), residual * gain, np.float32(1e-20)
    rho, going = np.vecdot(residual, direction).real + tiny, np.ones(enough.shape, bool)
    for _ in range(most_steps):
        image = matrix(direction) + precision * direction
        step = (rho * going / (np.vecdot(direction, image).real + tiny))[..., None]
        x += step * direction
        residual -= step * image
        rho, before = np.vecdot(residual, residual * gain).real + tiny, rho
        direction = residual * gain + (rho / before)[..., None] * direction
        going &= rho > enough
        kept = np.flatnonzero(going.any(0))
        solution[:, live], live = x, live[kept]
        if not len(live):
            break
        state: tuple[Array, ...] = x, residual, direction, precision, gain, rho, enough, going
        x, residual, direction, precision, gain, rho, enough, going = (s[:, kept] for s in state)
    return solution
