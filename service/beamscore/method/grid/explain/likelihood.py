"""The likelihood of the looks under each of a set of explanations, at every SNR."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import bank
from beamscore.method.grid.explain.bank import Bank
from beamscore.method.grid.explain.looks import Looks, number_of
from beamscore.method.grid.explain.priors import FAINTEST, NOISE_RANGE, SNRS, Profile
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, softmax, squared, turns

OUTLINE = 22  # The SNRs, up to 14 dB, at which jumps count as noise and not as delays.
_HALF_STEP = float(SNRS[1] / SNRS[0]) ** 0.5


class Tried(NamedTuple):
    """The explanations that are tried on one tiling with so many antennas, by their timings."""

    columns: list[Integer]  # For each kind that is weighed, like the next two.
    banks: list[Bank]
    numbers: list[int]  # Of looks.
    entry: Integer  # [timings], in the banks.
    onsets: Real
    samples: int
    share: float  # Of the samples that count, as tiles overlap.

    def prior(self, in_snrs: Real) -> Real:
        """[timings, snrs]: the belief in each SNR, less what its determinant costs."""
        determinant = sum(n * own.volume for n, own in zip(self.numbers, self.banks, strict=True))
        prior: Real = in_snrs - self.share * np.take(determinant, self.entry, 0)
        return prior

    @property
    def over_all_noise(self) -> float:
        """What an unknown noise variance adds to the evidence of `Fit.weigh`."""
        return (math.lgamma(self.samples) - math.log(math.log(NOISE_RANGE))) * self.share


def tried(
    tiling: Tiling,
    antennas: int,
    entries: tuple[tuple[Profile, ...], tuple[float, ...]],
    entry: Integer,
    onsets: Real,
) -> Tried:
    """For the profiles and the Doppler spreads of a bank."""
    kinds = [tiles.kind for tiles in tiling.weighed]
    numbers = [number_of(tiles, tiling, antennas) for tiles in tiling.weighed]
    samples = sum(n * len(kind.row) for n, kind in zip(numbers, kinds, strict=True))
    columns, banks = [kind.column for kind in kinds], [bank.bank_of(k, *entries) for k in kinds]
    return Tried(columns, banks, numbers, entry, onsets, samples, tiling.share)


class Weights(NamedTuple):
    """Each field has a first axis of grids. An explanation is a timing times the SNRs, plus one."""

    by_timing: Real
    evidence: Real  # The logarithm of their sum, before it was made 1.
    drawn: Integer  # [grids, draws]: evenly along their sum, so a grid always gets the same.
    outline: Integer  # The likeliest with a low SNR, barred or not.


class Fit(NamedTuple):
    tried: Tried
    energies: list[Real]  # For each kind: [grids, timings, rank].
    total: Real  # [grids]: the energy of the looks.
    left: Real  # [grids, timings, snrs]: yᴴ·C⁻¹·y, for noise of variance 1.

    def weigh(self, prior: Real, belief: Real, barred: Flags, noise: Real, draws: int) -> Weights:
        """`belief` and `barred` are [grids, timings]. Where `noise` is NaN, it may be any."""
        counts, noise = (self.tried.samples, self.tried.share), np.maximum(noise, FAINTEST)
        return Weights(
            *weigh_fits(
                self.left, prior, belief, barred, noise, *counts, _HALF_STEP, draws, OUTLINE
            )
        )


def fit(looks: list[Looks], centre: Real, tried: Tried) -> Fit:
    """With each grid's onsets counted from its `centre`."""
    total = sum((one.energy for one in looks[1:]), looks[0].energy + FAINTEST**2)
    left = np.empty((len(total), len(tried.entry), len(SNRS)))
    left[...] = each = total[:, None, None]
    energies = [
        explain_looks(
            *one[:2], centre, column, *own[:2], own.gains, tried.entry, tried.onsets, left
        )
        for one, column, own in zip(looks, tried.columns, tried.banks, strict=True)
    ]
    return Fit(tried, energies, total, np.maximum(left, 0.1 * FAINTEST * each, out=left))


@compiled
def explain_looks(
    y: Complex,
    covariance: Complex,
    centre: Real,
    column: Integer,
    vectors: Real,
    ranks: Integer,
    gains: Real,
    entry: Integer,
    onsets: Real,
    left: Real,
) -> Real:
    """The looks' energies along the eigenvectors. What is channel of them is taken from `left`."""
    energies = np.zeros((len(y), len(entry), gains.shape[1]), np.float32)
    ramps = turns((centre[:, None] + onsets)[..., None] * column)[..., None]
    for i in np.unique(entry).tolist():
        own = entry == i
        basis = ramps[:, own] * bank.unpacked(vectors, ranks, len(column), i)
        if y.shape[1] > len(column):
            energies[:, own, : ranks[i]] = (basis.conj() * (covariance[:, None] @ basis)).real.sum(
                2
            )
        else:
            energies[:, own, : ranks[i]] = squared(y[:, None] @ basis).sum(2)
        left[:, own] -= energies[:, own] @ gains[i]
    return energies


@compiled
def weigh_fits(
    left: Real,
    prior: Real,
    belief: Real,
    barred: Flags,
    noise: Real,
    samples: int,
    share: float,
    half_step: float,
    draws: int,
    low_snrs: int,
) -> tuple[Real, Real, Integer, Integer]:
    """The fields of `Weights`.

    The SNRs are steps apart, so with a given noise the scale of all is free by half a step.
    """
    given = noise[:, None, None]
    scale = np.clip(left / samples, given / half_step, given * half_step)
    cost = np.where(np.isnan(given), samples * np.log(left), left / scale + samples * np.log(scale))
    odds = prior + belief[..., None] - share * cost
    timing, snr = np.divmod(odds[..., :low_snrs].reshape(len(left), -1).argmax(1), low_snrs)
    odds[barred] = -np.inf
    weights, evidence = softmax(odds.reshape(len(left), -1))
    marks = (np.arange(draws) + 0.5) / draws
    drawn = [below.searchsorted(marks * below[-1]) for below in weights.cumsum(1, float)]
    by_timing = weights.reshape(left.shape).sum(2, float)
    return by_timing, evidence, np.array(drawn), timing * left.shape[2] + snr
