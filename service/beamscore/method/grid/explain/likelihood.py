"""The likelihood of the looks under each explanation of a bank, at every SNR."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain.bank import Bank
from beamscore.method.grid.explain.looks import Looks
from beamscore.method.grid.explain.priors import FAINTEST, NOISE_RANGE, SNRS
from beamscore.method.ndarrays import Complex, Real, squared
from beamscore.method.parts import slices

_HALF_STEP = (SNRS[1] / SNRS[0]) ** 0.5
_LOOKS_AT_ONCE = 96  # Their projections stay in the cache.


class Fit(NamedTuple):
    """Likelihoods are logarithms, of [grids, entries, onsets, snrs]."""

    looks: list[Looks]
    banks: list[Bank]
    energies: list[Real]  # For each kind: [grids, entries, onsets, rank].
    total: Real  # [grids, 1, 1, 1]: the energy of the looks.
    left: Real  # yᴴ·C⁻¹·y, for noise of variance 1.
    log_determinant: Real
    samples: int
    share: float  # Of the samples that count, as tiles overlap.

    def with_any_noise(self) -> Real:
        return self._over_all_noise(self.left) - self.share * self.log_determinant

    def as_white_noise(self) -> Real:
        """[grids]"""
        return self._over_all_noise(self.total.ravel())

    def with_noise(self, given: Real) -> Real:
        """The SNRs are steps apart, so the scale of channel and noise is free by half a step."""
        told = np.fmax(given, FAINTEST)[:, None, None, None]
        noise = np.clip(self.left / self.samples, told / _HALF_STEP, told * _HALF_STEP)
        cost: Real = self.left / noise + self.samples * np.log(noise) + self.log_determinant
        return cost * -self.share

    def _over_all_noise(self, left: Real) -> Real:
        constant = math.lgamma(self.samples) - math.log(math.log(NOISE_RANGE))
        likelihood: Real = (constant - self.samples * np.log(left)) * self.share
        return likelihood


def fit(looks: list[Looks], banks: list[Bank], share: float) -> Fit:
    pairs = list(zip(looks, banks, strict=True))
    energies = [_along(one.y, bank.vectors).take(bank.columns, 1) for one, bank in pairs]
    explained = sum(energy @ bank.gains for energy, bank in zip(energies, banks, strict=True))
    total = np.add.reduce([squared(one.y).sum((1, 2), float) for one in looks]) + FAINTEST**2
    total = total[:, None, None, None]
    return Fit(
        looks,
        banks,
        energies,
        total,
        np.maximum(total - explained, 0.1 * FAINTEST * total),
        np.add.reduce([one.number * bank.log_determinant for one, bank in pairs]),
        sum(one.number * len(one.kind.row) for one in looks),
        share,
    )


def _along(y: Complex, vectors: Complex) -> Real:
    """[grids, vectors]: the energy of y [grids, looks, elements] along each."""
    energies = np.empty((len(y), vectors.shape[1]))
    for some in slices(len(y), max(_LOOKS_AT_ONCE // y.shape[1], 1)):
        pairs = (y[some].reshape(-1, y.shape[2]) @ vectors).view(np.float32)
        pairs = pairs.reshape(-1, y.shape[1], pairs.shape[1])
        sums = np.einsum("blc,blc->bc", pairs, pairs)
        np.add(sums[:, ::2], sums[:, 1::2], out=energies[some], dtype=float)
    return energies
