"""The sums over a snapshot from which its noise is judged.

x is [count, 2, rows, columns] in float32: the planes of matrices in beamspace.
"""

import numpy as np

from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, from_planes


@compiled
def antenna_sums(y: Complex, /) -> tuple[Real, Integer]:
    """For y [count, n_rx, n_p] in either precision: the antennas' energies in rising order, in
    float64, and how many real and imaginary parts of each matrix have its largest magnitude."""
    parts = np.abs(y.view(y.real.dtype)).reshape(len(y), -1)
    energies = np.sort(np.vecdot(y, y).real).astype(float)
    return energies, (parts == parts.max(1, keepdims=True)).sum(1)


@compiled
def beam_sums(x: Real, /) -> tuple[Real, Real]:
    """Powers by row, and figures of the whole, in float64.

    Returns:
        [count, 2, rows]: the rows' mean powers in rising order, plain and under a Hann window.
        [count, 5]: the centre bin's power; the largest; the sum of the bins' squared
        powers; that of the rows' squared energies; and the sum over neighbouring rows of the
        product of their mean powers, each less 1.
    """
    count, _, rows, columns = x.shape
    round_ends = np.concatenate([x[:, :, -1:], x, x[:, :, :1]], 2)
    tapered = x - 0.5 * (round_ends[:, :, 2:] + round_ends[:, :, :-2])
    power = x[:, 0] ** 2 + x[:, 1] ** 2
    flat, energies = power.reshape(count, -1), power.sum(2)
    powers = np.stack([energies, np.vecdot(tapered, tapered).sum(1) / 1.5], 1) / columns
    deviation = powers[:, 0] - 1
    around = deviation[:, 0] * deviation[:, -1] + np.vecdot(deviation[:, 1:], deviation[:, :-1])
    squares = np.vecdot(flat, flat), np.vecdot(energies, energies)
    figures = power[:, rows // 2, columns // 2], flat.max(1), *squares, around
    return np.sort(powers).astype(float), np.stack(figures, 1, dtype=float)


@compiled
def beam_gram(x: Real, /) -> Complex:
    """XᴴX, as [count, columns, columns]."""
    matrices = from_planes(x, (len(x),))
    gram: Complex = matrices.conj().mT @ matrices
    return gram


@compiled
def rising_eigenvalues(matrices: Complex, /) -> Real:
    """Of Hermitian matrices [count, n, n] in complex64, in float64."""
    return np.linalg.eigvalsh(matrices.astype(complex))


@compiled
def mean_below(ordered: Real, cut: float, expected: float, fewest: int, /) -> tuple[Real, Integer]:
    """For sorted rows in float64: the longest start whose last entry is within `cut` times its
    mean over `expected`, and no shorter than `fewest`. That quotient, and that length."""
    counts = np.arange(1, ordered.shape[1] + 1)
    means = ordered.cumsum(1) / (counts * expected)
    most = np.maximum((counts * (ordered <= cut * means)).max(1), fewest)
    return means[np.arange(len(means)), most - 1], most
