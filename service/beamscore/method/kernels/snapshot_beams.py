"""Snapshots z [count, rows, columns] in complex64, and their planes [count, 2, rows, columns] in
beamspace, in float32.

At these sizes a cached matrix product is faster than NumPy's FFT.
"""

from functools import lru_cache

import numpy as np

from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, from_planes, mean_power, to_planes


@compiled
def projected(y: Complex, matrix: Complex, /) -> tuple[Complex, Real]:
    """y·matrix, which may also both be in double precision, and its mean powers in float64."""
    z = y @ matrix
    return z, mean_power(z)


@compiled
def strongest_wave(z: Complex, reach: int, spacing: float, /) -> Real:
    """[count, 2] in float32: by how many bins it lies beyond bin n // 2 of each axis.

    Every half bin is tried, and then `reach` offsets to either side of the best, `spacing` apart.
    A lone antenna shows no direction, and gets 0.
    """
    rows, columns = z.shape[1:]
    halves = _steering(rows, 0, 2 * rows, 0.5), _steering(columns, 0, 2 * columns, 0.5)
    row, column = _peak(halves[0] @ z @ halves[1].T)
    down = _steering(rows, -reach, reach + 1, spacing) * halves[0][row, None]
    across = _steering(columns, -reach, reach + 1, spacing) * halves[1][column, None]
    offsets = (np.array(_peak(down @ z @ across.mT)) - reach) * spacing
    bins = offsets + np.array([row / 2 - rows // 2, column / 2 - columns // 2])
    return np.ascontiguousarray(bins.T * (rows > 1, columns > 1), np.float32)


@compiled
def ramped_dft(z: Complex, bins: Real, /) -> Real:
    """The unitary DFT along both axes, after phase ramps that move it down by `bins` [count, 2]."""
    rows, columns = z.shape[1:]
    return to_planes(_dft(rows) @ (z * _ramps(bins, rows, columns)) @ _dft(columns))


@compiled
def ramped_idft(planes: Real, bins: Real, /) -> Complex:
    """The inverse of `ramped_dft`."""
    rows, columns = planes.shape[2:]
    x = from_planes(planes, (len(planes),))
    z: Complex = (_dft(rows) @ x.conj() @ _dft(columns) * _ramps(bins, rows, columns)).conj()
    return z


def steering(bins: Real, n: int) -> Complex:
    """exp(−2πi·bin·m/n) for m = 0 … n−1, one row for each of `bins`."""
    return np.exp(-2j * np.pi / n * np.multiply.outer(bins, np.arange(n)))


def _ramps(bins: Real, rows: int, columns: int) -> Complex:
    down, across = steering(bins[:, 0], rows), steering(bins[:, 1], columns)
    return down.astype(np.complex64)[:, :, None] * across.astype(np.complex64)[:, None]


def _peak(spectrum: Complex) -> tuple[Integer, Integer]:
    """Of equal peaks, the one in the first column."""
    strongest = np.abs(spectrum).mT.reshape(len(spectrum), -1).argmax(1)
    return strongest % spectrum.shape[1], strongest // spectrum.shape[1]


@lru_cache(maxsize=16)
def _dft(n: int) -> Complex:
    return np.asarray(steering(np.arange(n, dtype=float), n) / n**0.5, np.complex64)


@lru_cache(maxsize=32)
def _steering(n: int, first: int, end: int, spacing: float) -> Complex:
    return steering(np.arange(first, end) * spacing, n).astype(np.complex64)
