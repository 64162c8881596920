"""The likelihood of the looks under each of a set of explanations, at every SNR."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import bank
from beamscore.method.grid.explain.bank import Bank
from beamscore.method.grid.explain.looks import Looks, number_of
from beamscore.method.grid.explain.priors import FAINTEST, NOISE_RANGE, SNRS, Profile
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.ndarrays import Flags, Integer, Real, softmax, squared, turns

OUTLINE = 22  # The SNRs, up to 14 dB, at which jumps count as noise and not as delays.
HALF_STEP = float(SNRS[1] / SNRS[0]) ** 0.5


class Tried(NamedTuple):
    """The explanations that are tried on one tiling with so many antennas, by their timings."""

    columns: list[Integer]  # For each kind that is weighed, like the next two.
    banks: list[Bank]
    numbers: list[int]  # Of looks.
    entry: Integer  # [timings], in the banks.
    onsets: Real
    samples: int
    share: float  # Of the samples that count, as tiles overlap.
    over_all_noise: float  # What an unknown noise variance adds to the evidence of `Fit.weigh`.

    def prior(self, in_snrs: Real) -> Real:
        """[timings, snrs]: the belief in each SNR, less what its determinant costs."""
        determinant = sum(n * own.volume for n, own in zip(self.numbers, self.banks, strict=True))
        prior: Real = in_snrs - self.share * np.take(determinant, self.entry, 0)
        return prior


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
    over_all_noise = (math.lgamma(samples) - math.log(math.log(NOISE_RANGE))) * tiling.share
    return Tried(columns, banks, numbers, entry, onsets, samples, tiling.share, over_all_noise)


class Weights(NamedTuple):
    """Each field has a first axis of grids. An explanation is a timing times the SNRs, plus one."""

    by_timing: Real
    evidence: Real  # The logarithm of their sum, before it was made 1.
    smooth: Real  # The same without the last timing, which has no structure.
    drawn: Integer  # [grids, draws]: evenly along their sum, so a grid always gets the same.
    outline: Integer  # The likeliest smooth one with a low SNR, barred or not.


class Fit(NamedTuple):
    tried: Tried
    energies: list[Real]  # For each kind: [grids, timings, rank].
    total: Real  # [grids]: the energy of the looks.
    left: Real  # [grids, timings, snrs]: yᴴ·C⁻¹·y, for noise of variance 1.

    def weigh(self, prior: Real, belief: Real, barred: Flags, noise: Real, draws: int) -> Weights:
        """`belief` and `barred` are [grids, timings]. Where `noise` is NaN, it may be any.

        The SNRs are steps apart, so with a given noise the scale of all is free by half a step.
        """
        left, samples = self.left, self.tried.samples
        given = np.maximum(noise, FAINTEST)[:, None, None]
        scale = np.clip(left / samples, given / HALF_STEP, given * HALF_STEP)
        if_told = left / scale + samples * np.log(scale)
        cost = np.where(np.isnan(given), samples * np.log(left), if_told)
        odds = prior + belief[..., None] - self.tried.share * cost
        timing, snr = np.divmod(odds[:, :-1, :OUTLINE].reshape(len(left), -1).argmax(1), OUTLINE)
        odds[barred] = -np.inf
        weights, evidence = softmax(odds.reshape(len(left), -1))
        marks = (np.arange(draws) + 0.5) / draws
        drawn = [below.searchsorted(marks * below[-1]) for below in weights.cumsum(1, float)]
        by_timing = weights.reshape(left.shape).sum(2, float)
        smooth = softmax(odds[:, :-1].reshape(len(left), -1))[1]
        return Weights(by_timing, evidence, smooth, np.array(drawn), timing * len(SNRS) + snr)


def fit(looks: list[Looks], centre: Real, tried: Tried) -> Fit:
    """With each grid's onsets counted from its `centre`."""
    total = np.sum([one.energy for one in looks], 0) + FAINTEST**2
    delays, each = centre[:, None] + tried.onsets, total[:, None, None]
    left, energies = each + np.zeros((len(tried.entry), len(SNRS))), []
    for one, column, own, number in zip(looks, *tried[:3], strict=True):
        along = np.zeros((*delays.shape, own.values.shape[1]), np.float32)
        for i in np.unique(tried.entry).tolist():
            (vectors, values), timings = own.unpacked(i), tried.entry == i
            basis = turns(delays[:, timings, None] * column)[..., None] * vectors
            if number > len(column):
                energy = (basis.conj() * (one.covariance[:, None] @ basis)).real.sum(2)
            else:
                energy = squared(one.y[:, None] @ basis).sum(2)
            along[:, timings, : len(values)] = energy
            left[:, timings] -= energy @ (1 - 1 / (1 + np.outer(values, SNRS)))
        energies.append(along)
    return Fit(tried, energies, total, np.maximum(left, 0.1 * FAINTEST * each))
