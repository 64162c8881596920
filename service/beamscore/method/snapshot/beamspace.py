"""Unitary maps between antennas and beams, for matrices [..., n_rx, n_tx], in single precision."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from beamscore.method.kernels.snapshot_beams import ramped_dft, ramped_idft, strongest_wave
from beamscore.method.ndarrays import Complex, Real, from_planes, per_matrix, stacked, to_planes
from beamscore.method.stopwatch import stage

Kind = Literal["dft", "aligned"]

_REACH, _SPACING = 14, 0.02  # Of the fine search, in bins; the coarse one is right to 0.25.


class Transform(NamedTuple):
    """A unitary map into beamspace, and its inverse: the DFT, after a phase ramp on each array."""

    bins: Real  # [matrices, 2]: how far the ramps move each matrix.
    transposed: bool

    def planes(self, z: Complex) -> Real:
        """z in beamspace, as the networks take it."""
        return ramped_dft(_stacked(z, self.transposed), self.bins)

    def antennas(self, planes: Real) -> Complex:
        """The inverse of `planes`, as [matrices, n_rx, n_tx]."""
        z = ramped_idft(planes, self.bins)
        return z.mT if self.transposed else z

    def forward(self, z: Complex) -> Complex:
        return from_planes(self.planes(z), z.shape[:-2])

    def back(self, x: Complex) -> Complex:
        z = self.antennas(to_planes(x))
        return z.reshape(x.shape[:-2] + z.shape[1:])


def dft(z: Complex) -> Transform:
    """X = F Z Fᵀ."""
    return Transform(np.zeros((z[..., 0, 0].size, 2), np.float32), False)


def aligned(z: Complex, path: Real | None = None) -> Transform:
    """The DFT after phase ramps that put the strongest path of each `z` on the centre bin.

    A path between bins leaks into a whole row and column; on a bin, it is one number.
    The larger array comes first, so that one network serves uplink and downlink.
    `path` is the `bins` of an earlier search.
    """
    wide = z.shape[-1] > z.shape[-2]
    if path is None:
        return Transform(strongest_wave(_stacked(z, wide), _REACH, _SPACING), wide)
    return Transform(path.reshape(-1, 2), wide)


BEAMSPACES: dict[Kind, Callable[[Complex], Transform]] = {"dft": dft, "aligned": aligned}


@stage("beamspace")
def to_beams(
    kind: Kind, z: Complex, unit: Real, path: Real | None = None
) -> tuple[Real, Transform]:
    """The planes of z/unit in beamspace, and the map that led there."""
    scaled = z * per_matrix(1 / unit, z)
    transform = aligned(scaled, path) if kind == "aligned" else dft(scaled)
    return transform.planes(scaled), transform


@stage("inverse")
def from_beams(transform: Transform, z: Complex, eps: Real, sigma: Real) -> Complex:
    """z − σ·ε. The noise is taken from z itself, which so keeps its own precision at any SNR."""
    noise = transform.antennas(eps)
    h: Complex = z - (noise if z.ndim == 3 else noise[0]) * per_matrix(sigma, z)
    return h


def _stacked(z: Complex, transposed: bool) -> Complex:
    return stacked((z.mT if transposed else z).astype(np.complex64, copy=False))
