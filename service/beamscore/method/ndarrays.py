"""The kinds of array that pass between modules, and the smallest operations on them.

A lone matrix has no batch axis, so its per-matrix values are NumPy scalars, whose arithmetic is
ten times quicker than that of an array of one. Code on the fast path indexes with `...`.
"""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Integer = NDArray[np.int64]
Flags = NDArray[np.bool_]

TINY = 1e-120  # Stands in for a power of zero.


def energy(z: Complex) -> Real:
    """The sum of |z|² for each matrix, in double precision."""
    if z.ndim == 2:
        return cast(Real, np.float64(np.vdot(z, z).real))
    flat = z.reshape(*z.shape[:-2], -1)
    sums: Real = np.vecdot(flat, flat).real.astype(float)
    return sums


def mean_power(z: Complex) -> Real:
    power: Real = energy(z) / (z.shape[-2] * z.shape[-1])
    return power


def stacked(z: Complex) -> Complex:
    """Matrices as the kernels take them: contiguous, and with one batch axis even if lone."""
    z = np.ascontiguousarray(z)
    return z[None] if z.ndim == 2 else z.reshape(-1, *z.shape[-2:])


def by_matrix(values: Array, like: Array) -> Array:
    """A kernel's [matrices, n] as [n, matrices], or as [n] if `like` is a lone matrix."""
    return cast(Array, values[0]) if like.ndim == 2 else values.T


def larger(a: Real, b: Real) -> Real:
    """`np.maximum`, without its cost where `a` is a scalar. Then `b` must be one too."""
    return np.maximum(a, b) if a.ndim else a if a >= b else b


def smaller(a: Real, b: Real) -> Real:
    return np.minimum(a, b) if a.ndim else a if a <= b else b


def either(flags: Flags, a: Array, b: Array) -> Array:
    """`np.where`, likewise."""
    return np.where(flags, a, b) if flags.ndim else a if flags else b


def anywhere(flags: Flags | Integer) -> bool:
    return bool(np.count_nonzero(flags) if flags.ndim else flags)


def leaders(linked: Flags) -> Integer:
    """For each item, the first that a chain of links joins it to. Each is linked to itself."""
    first: Integer = np.linalg.matrix_power(linked, len(linked)).argmax(1)
    return first


def strongest(matrices: Complex, count: int | None = None) -> tuple[Real, Complex]:
    """The largest eigenvalues of Hermitian matrices, falling, and their eigenvectors as columns.

    Each is turned so that a weighted sum of its entries is positive, as the kernels' are.
    """
    values, vectors = np.linalg.eigh(matrices.astype(complex))
    values, vectors = values[..., ::-1][..., :count], vectors[..., ::-1][..., :count]
    lean = (1 / np.arange(1, vectors.shape[-2] + 1)) @ vectors
    return values, vectors * np.exp(-1j * np.angle(lean))[..., None, :]


def complex_noise(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    """Complex Gaussian entries of variance 1, half of it in each real part."""
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def per_matrix(values: Real, like: Array) -> Array:
    """One value for each matrix, ready to multiply the matrices `like` in their own precision."""
    if not values.ndim:
        return cast(Array, float(values))
    return np.asarray(values, like.dtype)[..., None, None]


def plain(value: object) -> object:
    """An array of one entry as that entry, which is how files and tensors hold a scalar."""
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def to_planes(x: Complex) -> Real:
    """[..., rows, columns] complex as the networks' [batch, 2, rows, columns] float32."""
    pairs = np.ascontiguousarray(x, np.complex64).view(np.float32).reshape(-1, *x.shape[-2:], 2)
    return np.ascontiguousarray(pairs.transpose(0, 3, 1, 2))


def from_planes(planes: Real, batch: tuple[int, ...]) -> Complex:
    """The inverse of `to_planes`, given the leading axes."""
    x = np.empty(batch + planes.shape[2:], np.complex64)
    x.real = planes[:, 0]
    x.imag = planes[:, 1]
    return x


def squared(z: Complex) -> Real:
    """|z|², entry by entry."""
    return np.square(np.abs(z))


def turns(cycles: Real) -> Complex:
    """exp(2πi·cycles) in single precision, several times quicker than NumPy's complex exp."""
    angle = ((cycles - np.rint(cycles)) * (2 * np.pi)).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


def softmax(logarithms: Real) -> tuple[Real, Real]:
    """Weights that sum to 1 along the last axis, and the logarithm of their sum before that."""
    top = logarithms.max(-1, keepdims=True)
    # Below this, single precision has denormal numbers, which are slow.
    weights = np.exp(np.maximum(logarithms - top, -60), dtype=np.float32)
    total = weights.sum(-1, keepdims=True)
    return weights / total, (top + np.log(total))[..., 0]
