"""The posterior mean of the paths' amounts, under a Gaussian prior with a variance for each.

The spectrum shows amounts c as K·T·c. K and T are real, and alike for every beam and stream.
"""

from collections.abc import Callable

import numpy as np

from beamscore.method.grid.denoise.taps import gather_paths, spread
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Flags, Integer, Real
from beamscore.method.parts import each, slices

_FAINT = 0.12  # A path of less variance hardly moves the others, and takes only what they leave.
_RIDGE = 1e-5  # Keeps the matrix positive in single precision.
_MOST_DIRECT = 400  # Other paths in a row, beyond which conjugate gradients are quicker.
_BINS = 1 << 13  # That are worth threads.
_FFT_COST = 120  # Entries of a dense product that take as long as one point of two FFTs.
_MOST_STEPS, _TOLERANCE = 60, 0.002  # Of the error that the noise leaves.

Product = Callable[[Complex], Complex]  # With rows [grids, rows, delays].


def solve(kernel: Real, delays: Integer, taps: Real, variance: Real, b: Complex) -> Complex:
    """c with (Tᵀ·K·T + 1/variance)·c = Tᵀ·b, each [grids, rows, delays]. `kernel` is K by lag."""
    amounts, left_out = np.empty_like(b), np.empty(b.shape[:2], bool)
    given = kernel, delays, taps, variance, b, _FAINT, _RIDGE, _MOST_DIRECT
    # Strong beams take longer and are neighbours, so a part is a fraction of a thread's share.
    parts = slices(b.shape[1], b.shape[1] if b.size < _BINS else -(-b.shape[1] // 4))
    each(lambda rows: direct_amounts(*given, rows.start, rows.stop, amounts, left_out), parts)
    for g in np.flatnonzero(left_out.any(1)).tolist() if np.count_nonzero(left_out) else ():
        times, rows = product(kernel, delays[g, None]), np.flatnonzero(left_out[g])

        def iterate(part: slice, g: int = g, rows: Integer = rows, times: Product = times) -> None:
            own = np.s_[g : g + 1, rows[part]]
            amounts[own] = _conjugate_gradients(
                times, taps[g, None], variance[own].copy(), b[own].copy()
            )

        each(iterate, slices(len(rows), max(16 * _BINS // b.shape[2], 1)))
    return amounts


@compiled
def direct_amounts(
    kernel: Real,
    delays: Integer,
    taps: Real,
    variance: Real,
    b: Complex,
    faint: float,
    ridge: float,
    most: int,
    first_row: int,
    end_row: int,
    amounts: Complex,
    left_out: Flags,
) -> None:
    """Write those of some rows. One with over `most` paths that are not faint is left out."""
    rows = slice(first_row, end_row)
    strong = variance[:, rows] > np.float32(faint)
    left_out[:, rows] = strong.sum(2) > most
    for g, (own, left) in enumerate(zip(strong, left_out[:, rows], strict=True)):
        some, paths = first_row + np.flatnonzero(~left), taps[g, None]
        needed = np.flatnonzero(own[~left].any(0))
        units = np.zeros((1, len(needed), b.shape[2]), np.complex64)
        units[0, np.arange(len(needed)), needed] = 1
        matrix = gather_paths(paths, product(kernel, delays[g, None])(spread(paths, units)))[0].real
        for r, seen, at in zip(
            some, gather_paths(paths, b[g, some][None])[0], own[~left], strict=True
        ):
            prior, products = variance[g, r], matrix[at[needed]]
            square = products[:, at] + np.diag(1 / prior[at].astype(float) + ridge)
            found = np.linalg.solve(square, np.c_[seen.real, seen.imag][at]) @ [1, 1j]
            amounts[g, r] = (seen - found @ products) * _gain(prior)
            amounts[g, r, at] = found


def _gain(variance: Real) -> Real:
    """Twice oversampled, K has eigenvalues near 2 and near 0."""
    return variance / (1 + 2 * variance)


def product(kernel: Real, delays: Integer) -> Product:
    """K, for delays [grids, delays]."""
    if delays.shape[1] ** 2 <= _FFT_COST * len(kernel):
        dense = kernel.take(np.abs(delays[:, None] - delays[..., None]), mode="clip")
        return lambda rows: rows.real.copy() @ dense + 1j * (rows.imag.copy() @ dense)

    size = 1 << int(2 * np.ptp(delays, 1).max()).bit_length()
    lags = np.minimum(np.arange(size), size - np.arange(size))
    gains = np.fft.fft(kernel.take(lags, mode="clip")).real.astype(np.float32)
    places = (delays - delays[:, :1])[:, None]

    def by_ffts(rows: Complex) -> Complex:
        every: Complex = np.zeros((*rows.shape[:2], size), np.complex64)
        np.put_along_axis(every, places, rows, 2)
        every = np.fft.ifft(np.fft.fft(every, norm="ortho") * gains, norm="ortho")
        return np.ascontiguousarray(np.take_along_axis(every, places, 2))

    return by_ffts


def _conjugate_gradients(times: Product, taps: Real, variance: Real, b: Complex) -> Complex:
    """Each row is its own system, and stops when what is left to gain is small beside its error."""
    precision, gain, residual = 1 / variance, _gain(variance), gather_paths(taps, b)
    x, direction, tiny = np.zeros_like(residual), residual * gain, np.float32(1e-20)
    rho, enough = np.vecdot(residual, direction).real + tiny, _TOLERANCE * gain.sum(2) / 2
    going = np.ones(rho.shape, bool)
    for _ in range(_MOST_STEPS):
        image = gather_paths(taps, times(spread(taps, direction)))
        image += precision * direction
        step = (rho * going / (np.vecdot(direction, image).real + tiny))[..., None]
        x += step * direction
        residual -= step * image
        rho, before = np.vecdot(residual, residual * gain).real + tiny, rho
        going &= rho > enough
        if not going.any():
            break
        direction = residual * gain + (rho / before * going)[..., None] * direction
    return x
