"""A unitary basis over the antennas in which the channel is sparse, found from the data.

The antennas are taken to be a panel with one long axis, along which a DFT parts the paths by
angle. What remains, such as rows and polarisations, has few paths' worth of variety, and gets its
eigenbasis. A linear array is all axis; an uncalibrated one has none.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamscore.method.ndarrays import Complex, Real, strongest

PROBES = 24
LEAST_GAIN = 0.02  # In log power per bin, for a panel to be preferred to a line.
UNCALIBRATED = 0.35  # The share of the covariance on a basis's diagonal, below which it is poor.


class Basis(NamedTuple):
    matrix: Complex  # [beams, antennas]
    angles: int  # The beams are eigenvectors, times so many.
    on_diagonal: float  # The share of the signal's covariance, beyond what is even.


def panel_basis(z: Complex) -> Basis:
    """For snapshots z [antennas, count], about independent, over noise of unit variance."""
    if len(z) == 1:
        return Basis(_dft(1), 1, 1.0)
    excess, weight, covariance = _weighted(z)
    numbers = _numbering(z, excess)
    matrix = _along(covariance, numbers)
    return Basis(matrix, numbers.shape[1], _diagonal_share(matrix, covariance, weight))


def better_eigenbasis(z: Complex, panel: Complex) -> Complex | None:
    """That of the snapshots, if it describes them with fewer unknowns than a panel's basis."""
    eigen = strongest(_weighted(z)[2])[1].conj().T.astype("F", "C")
    return eigen if _unknowns(eigen, z, True) < _unknowns(panel, z, False) else None


def _weighted(z: Complex) -> tuple[Real, Real, Complex]:
    """Each snapshot's power beyond the noise, its weight, and their covariance."""
    excess = np.maximum(np.vecdot(z.T, z.T).real / len(z) - 1, 0.01)
    weight = np.sqrt(excess / (1 + excess))
    return excess, weight, (z * weight) @ (z * weight).conj().T


def _numbering(z: Complex, strength: Real) -> np.ndarray:
    """The antennas as [others, along the axis], under the panel that makes z sparsest."""
    panels, transforms = _panels(len(z))
    if len(panels) == 1:
        return np.arange(len(z))[None]
    probes = z[:, np.argsort(-strength, kind="stable")[: 2 * PROBES : 1 + (len(strength) > PROBES)]]
    power = np.square(np.abs(transforms @ probes)).reshape(len(panels), len(z), -1)
    cost = np.log(power + (1 + 0.02 * power[0].mean(0))).mean((1, 2))
    cost[0] -= LEAST_GAIN
    best = int(cost.argmin())
    beams = np.maximum(power[best].mean(1) - 1, 1e-3).reshape(panels[best])
    marginals = beams.sum((0, 2)), beams.sum((0, 1))
    occupied = [marginal.sum() ** 2 / (marginal @ marginal) for marginal in marginals]
    lengths = panels[best][1:]
    axis = 1 if occupied[0] * lengths[0] >= occupied[1] * lengths[1] else 2
    numbers = np.moveaxis(np.arange(len(z)).reshape(panels[best]), axis, 2)
    return numbers.reshape(-1, numbers.shape[2])


def _along(covariance: Complex, numbers: np.ndarray) -> Complex:
    others, length = numbers.shape
    order = numbers.ravel()
    blocks = covariance.take(order, 0).take(order, 1).reshape(others, length, others, length)
    dft = _aligned_dft(np.einsum("alam->lm", blocks))
    eigen = strongest(np.einsum("albl->ab", blocks))[1].conj().T
    matrix = np.empty(covariance.shape, np.complex64)
    matrix[:, order] = (eigen[:, None, :, None] * dft[:, None]).reshape(matrix.shape)
    return matrix


def _aligned_dft(covariance: Complex) -> Complex:
    """The DFT, turned by the fraction of a bin that most concentrates the power.

    With r the covariance summed by lag, the sum of squared powers is greatest at the phase of
    Σ r[lag]·r[n − lag].
    """
    n = len(covariance)
    padded = np.zeros((n + 1, 2 * n), np.complex64)
    padded[:n, :n] = covariance.T
    by_lag = padded.ravel()[: n * (2 * n + 1)].reshape(n, -1)[:, 1:n].sum(0)
    turn = np.angle(by_lag @ by_lag[::-1]) / n
    dft: Complex = _dft(n) * np.exp(np.arange(n) * (-1j * turn)).astype(np.complex64)
    return dft


def _diagonal_share(matrix: Complex, covariance: Complex, weight: Real) -> float:
    """Of the signal's covariance, beyond what is the same on every beam."""
    n, noise = len(matrix), np.sum(weight**4)
    diagonal = np.vecdot(matrix, matrix @ covariance).real.astype(float)
    even = diagonal.sum() ** 2 / n
    whole = np.square(np.abs(covariance), dtype=float).sum() - even - 1.5 * n * n * noise
    return float((diagonal @ diagonal - even) / whole) if whole > 0.5 * n * n * noise else 1.0


def _unknowns(basis: Complex, z: Complex, learned: bool) -> float:
    """The coefficients that stand above the noise, and the entries of a basis that was learned."""
    power = np.square(np.abs(basis @ z))
    count = float(np.sum(1 - 1 / (1 + np.square(power / 4))))
    if not learned:
        return count
    n = len(z)
    rank = np.sum(power.mean(1) > 1.2 * (1 + (1.5 * n / z.shape[1]) ** 0.5) ** 2)
    return count + float(rank * (n - rank / 2))


@lru_cache(maxsize=4)
def _panels(n: int) -> tuple[list[tuple[int, int, int]], Complex]:
    """The shapes that n antennas may have, a line first, and their DFTs one above the other."""
    panels = [(1, n, 1)]
    for slowest in (1, 2):
        rest = n // slowest
        fastest = [s for s in range(2, rest // 2 + 1) if rest % s == 0 and n % slowest == 0]
        panels += [(slowest, rest // s, s) for s in fastest]
    unit = np.eye(n, dtype=np.complex64)
    dfts = [np.fft.fftn(unit.reshape(*panel, n), axes=(0, 1, 2), norm="ortho") for panel in panels]
    return panels, np.concatenate([dft.reshape(n, n) for dft in dfts])


@lru_cache(maxsize=16)
def _dft(n: int) -> Complex:
    """Unitary, with broadside in the middle."""
    return np.fft.fftshift(np.fft.fft(np.eye(n, dtype=np.complex64), norm="ortho"), 0)
