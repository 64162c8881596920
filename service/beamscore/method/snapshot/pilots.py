"""Pilot matrices, checked and inverted once."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from beamscore.errors import InputError
from beamscore.method.kernels.snapshot_beams import steering
from beamscore.method.ndarrays import Complex, Integer, Real, complex_noise

NAMES = ("identity", "dft")
_WORST_CONDITION = 1e6  # Single precision cannot tell a worse matrix from a singular one.
_WEAKEST = 1e-15
_WHITE_WITHIN = 1.02
_SMALL_ENTRIES = 64 * 128
_MOST_SPARE = 128


@dataclass(frozen=True)
class Pilots:
    """P = U S Vᴴ of shape [n_tx, n_p]. Then Y·P⁺ = H + noise that is independent along U."""

    matrix: Complex
    inverse: Complex  # P⁺ [n_p, n_tx]
    inverse_single: Complex
    row_space: Complex  # V Uᴴ [n_p, n_tx]: orthonormal, so noise stays white under it.
    null_space: Complex  # [n_p, spare], likewise, and orthogonal to the pilots.
    directions: Complex  # U [n_tx, n_tx]
    noise_gain: float  # Mean noise variance after decorrelation, over that before.
    signal_gain: float  # Mean power of H·P·row_space, over that of H.
    colour: Real | None  # Noise variance along each direction over the mean; None if white.
    name: str | None = None

    @cached_property
    def spare(self) -> int:
        return len(self.null_space.T)

    @cached_property
    def basis(self) -> Complex:
        """The row space and then the null space, in single precision."""
        return np.hstack([self.row_space, self.null_space]).astype(np.complex64)

    @cached_property
    def leak(self) -> Complex:
        """What a turn from pilot to pilot moves into the null space, per radian: K.

        For the first rows [A C] of a Gram matrix in `basis`, flattened, this gives tr(A·K·Kᴴ)
        and tr(C·Kᴴ).
        """
        k = self.row_space.conj().T * np.arange(len(self.row_space)) @ self.null_space
        square = k @ k.conj().T
        forms = np.hstack([square, 0 * k]), np.hstack([0 * square, k])
        return np.stack([form.conj().ravel() for form in forms], 1).astype(np.complex64)

    def reordered(self, order: Integer | slice) -> "Pilots":
        """For the transmit antennas in another order."""
        inverses = {
            n: getattr(self, n)[:, order] for n in ("inverse", "inverse_single", "row_space")
        }
        return replace(
            self, matrix=self.matrix[order], directions=self.directions[order], **inverses
        )


@lru_cache(maxsize=8)
def named(name: str, n: int) -> Pilots:
    """`identity`, or `dft`: exp(−2πi·mn/N)/√N."""
    identity = np.eye(n, dtype=complex)
    inverse = steering(np.arange(n, dtype=float), n).conj() / n**0.5 if name == "dft" else identity
    return Pilots(
        inverse.conj(),
        inverse,
        inverse.astype(np.complex64),
        inverse,
        identity[:, :0],
        identity,
        1.0,
        1.0,
        None,
        name,
    )


def from_matrix(matrix: Complex) -> Pilots:
    """Any [n_tx, n_p] matrix of full row rank. Recent ones are remembered, in bounded memory."""
    invert = _invert_small if matrix.size <= _SMALL_ENTRIES else _invert_large
    return invert(matrix.astype(complex, copy=False).tobytes(), len(matrix))


def check_rank(singular_values: Real) -> None:
    """Of one pilot matrix or of many, with the largest value first."""
    s, n_tx = singular_values, singular_values.shape[-1]
    ranks = np.sum((s * _WORST_CONDITION > s[..., :1]) & (s >= _WEAKEST), -1).ravel()
    if ranks.min() < n_tx:
        which = f" for matrix {ranks.argmin()} (counting from 0)" if s.ndim > 1 else ""
        raise InputError(
            f"pilots is singular{which}: its rank is {ranks.min()}, and {n_tx} transmit antennas "
            f"need rank {n_tx}; give each antenna a sequence that is independent of the others"
        )


def _invert(data: bytes, n_tx: int) -> Pilots:
    matrix = np.frombuffer(data, complex).reshape(n_tx, -1)
    u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    check_rank(s)
    gains = s**-2.0
    colour = gains / gains.mean() if gains[-1] > _WHITE_WITHIN * gains[0] else None
    v, uh = vh.conj().T, u.conj().T
    noise_gain, signal_gain = float(gains.mean()), float(np.mean(s**2))
    inverse = v / s @ uh
    return Pilots(
        matrix,
        inverse,
        inverse.astype(np.complex64),
        v @ uh,
        _complement(v),
        u,
        noise_gain,
        signal_gain,
        colour,
    )


def _complement(v: Complex) -> Complex:
    """Orthonormal columns that are orthogonal to those of v, and no more than are of use."""
    n_p, n_tx = v.shape
    spare = min(n_p - n_tx, _MOST_SPARE)
    others = complex_noise((n_p, spare), np.random.default_rng(0))
    return np.linalg.qr(np.hstack([v, others]))[0][:, n_tx:] if spare else v[:, :0]


_invert_small = lru_cache(maxsize=64)(_invert)
_invert_large = lru_cache(maxsize=1)(_invert)
