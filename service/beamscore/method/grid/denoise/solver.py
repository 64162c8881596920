"""The posterior mean of the paths' amounts, under a Gaussian prior with a variance for each.

The spectrum shows amounts c as K·T·c. K and T are real, and alike for every beam and stream.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.denoise.taps import POLYNOMIALS, gather_paths, spread, taps_of
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Flags, Integer, Real
from beamscore.method.parts import each, slices

FAINT = 0.12  # A path of less variance hardly moves the others, and takes only what they leave.
RIDGE = 1e-5  # Keeps the matrix positive in single precision.
_MOST_DIRECT = 400  # Other paths in a row, beyond which conjugate gradients are quicker.
_BINS = 1 << 17  # That they work on at once.
_FFT_COST = 120  # Entries of a dense product that take as long as one point of two FFTs.
_MOST_STEPS, _TOLERANCE = 60, 0.002  # Of the error that the noise leaves.

Product = Callable[[Complex], Complex]  # With rows [grids, rows, delays].


class Solved(NamedTuple):
    """The rows are beams and streams."""

    taps: Real
    amounts: Complex  # [grids, rows, delays]: c.
    mean: Complex  # Likewise: T·c.
    left_out: Flags  # [grids, rows]: those that are zeros for now, as too many paths are strong.


def solve(kernel: Real, delays: Integer, shift: Real, variance: Real, b: Complex) -> Solved:
    """c with (Tᵀ·K·T + 1/variance)·c = Tᵀ·b, each [grids, ..., delays]. `kernel` is K by lag."""
    variance, b = variance.reshape(rows := (len(b), -1, b.shape[-1])), b.reshape(rows)
    found = solve_directly(kernel, delays, shift, variance, b, _MOST_DIRECT)
    if np.count_nonzero(found.left_out):
        for g in np.flatnonzero(found.left_out.any(1)).tolist():
            _iterate(product(kernel, delays[g, None]), variance[g], b[g], batches.one(found, g))
    return found


def _iterate(times: Product, variance: Real, b: Complex, found: Solved) -> None:
    """The rows of one grid that were left out."""
    rows = np.flatnonzero(found.left_out)

    def work(part: slice) -> None:
        own = rows[part]
        amounts = _conjugate_gradients(times, found.taps, variance[own][None], b[own][None])
        found.amounts[0, own], found.mean[0, own] = amounts, spread(found.taps, amounts)

    each(work, slices(len(rows), max(_BINS // b.shape[1], 1)))


@compiled
def solve_directly(
    kernel: Real, delays: Integer, shift: Real, variance: Real, b: Complex, most: int
) -> Solved:
    """A row with over `most` paths that are not faint is left out."""
    taps, strong = taps_of(POLYNOMIALS, shift, delays), variance > np.float32(FAINT)
    amounts, left_out, seen = np.zeros_like(b), strong.sum(2) > most, gather_paths(taps, b)
    for g, left in enumerate(left_out):
        needed, paths = np.flatnonzero(strong[g, ~left].any(0)), taps[g, None]
        units = np.zeros((1, len(needed), b.shape[2]), np.complex64)
        units[0, np.arange(len(needed)), needed] = 1
        matrix = gather_paths(paths, product(kernel, delays[g, None])(spread(paths, units)))[0].real
        for r in np.flatnonzero(~left):
            prior, own, at = variance[g, r], seen[g, r], strong[g, r]
            products = matrix[at[needed]]
            square = products[:, at] + np.diag(1 / prior[at].astype(float) + RIDGE)
            found = np.linalg.solve(square, np.c_[own.real, own.imag][at]) @ [1, 1j]
            amounts[g, r] = (own - found @ products) * _gain(prior)
            amounts[g, r, at] = found
    return Solved(taps, amounts, spread(taps, amounts), left_out)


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
