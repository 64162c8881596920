"""What y alone shows of its noise.

Pilots to spare measure it. Without them there is only the *floor*, the power of the quietest
beams or the weakest singular values. That bounds the noise from above, and is the noise only if
the channel is absent there, which y cannot prove.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamscore.method.checks.findings import TOLERATED
from beamscore.method.kernels.snapshot_sums import beam_gram, beam_sums, rising_eigenvalues
from beamscore.method.ndarrays import (
    TINY,
    Complex,
    Flags,
    Real,
    either,
    larger,
    per_matrix,
    smaller,
)
from beamscore.method.quiet import quiet_mean
from beamscore.method.snapshot.beamspace import aligned
from beamscore.method.snapshot.decorrelate import project
from beamscore.method.snapshot.pilots import Pilots
from beamscore.method.stopwatch import stage

FEWEST_BEAMS = 16  # With fewer, a channel can fill every one.
LARGE = 512  # Entries over which scatter is seldom as even as noise.
SIGNIFICANT = 4.5  # Standard deviations.


class Survey(NamedTuple):
    """One entry per matrix. Powers are per entry of y."""

    floor: Real
    total: Real
    residual: Real  # What no channel explains; zero without spare pilots.
    structure: Real  # How unlike white noise the matrix is, in standard deviations.
    direct: Flags  # One plane wave holds much of the power above the floor.
    quiet: Real  # The share of the beams that lie on the floor.
    deep: Flags  # The floor is so far down, and so narrow, that it may well be the channel's own.
    path: Real  # The strongest, for `aligned`.


@lru_cache(maxsize=64)
@lru_cache(maxsize=64)
def margin(entries: float) -> float:
    """The factor by which a mean of so many powers is almost never off."""
    return max(TOLERATED, math.exp(5 / entries**0.5 + 4 / entries))


def outside_pilots(y: Complex, pilots: Pilots) -> Complex:
    """The part of y that no channel can cause, as [..., n_rx, spare pilots]."""
    outside: Complex = y @ pilots.null_space
    return outside


@stage("noise")
def survey(y: Complex, pilots: Pilots) -> Survey:
    """For matrices [count, n_rx, n_p], or a lone one."""
    white, total = project(y, pilots.row_space)
    residual = project(y, pilots.null_space)[1] if pilots.spare else 0 * total
    white = (white * per_matrix((total + TINY) ** -0.5, white)).astype(np.complex64, copy=False)
    beamspace, each = aligned(white), 0 if y.ndim == 2 else slice(None)
    path = beamspace.bins[each]
    if max(white.shape[-2:]) < FEWEST_BEAMS:
        return Survey(total, total, residual, 0 * total, total < 0, 0 * total, total < 0, path)
    x = beamspace.planes(white)
    rows, columns = x.shape[-2:]
    entries, (powers, figures) = rows * columns, beam_sums(x)
    strongest, neighbours = figures[each, 1], figures[each, 4]
    floors, counts = quiet_mean(powers.reshape(-1, rows), columns, math.ceil(rows / 8))
    # At high SNR, leakage from strong beams fills the quiet ones, and a Hann window stops it.
    # That costs precision, which matters at low SNR: there its floor must be clearly lower.
    floor, leak_free, count = floors[::2][each], floors[1::2][each], counts[::2][each]
    floor = smaller(floor, leak_free * (1 + 3 * floor / entries**0.5))
    # A peak counts by how far it stands above the strongest that noise gives.
    peak = (strongest - math.log(entries) - 4) * 0.75
    # How much neighbouring beams rise and fall together: N(0, 1) on white noise.
    uneven = (neighbours * columns + 1) / rows**0.5
    structure, middle = larger(uneven, peak), powers[each, 1, rows // 2]
    if columns >= 4:
        eigenvalues = rising_eigenvalues(beam_gram(x))[each]
        lower = eigenvalues[..., : columns // 2].sum(-1)
        low_rank = lower / rows / _lower_half(rows, columns)
        # Planar and uncalibrated arrays have no quiet beams, but still have low rank.
        floor = either(low_rank < floor * (1 - 4 / entries**0.5), low_rank, floor)
        middle = smaller(middle, eigenvalues.T[columns // 2] / rows)
    if columns >= 4 and pilots.colour is None:  # Otherwise the pilots make the eigenvalues uneven.
        # Σλ² of white noise is columns·(1 + columns/rows), give or take √2·columns/rows.
        excess = np.vecdot(eigenvalues, eigenvalues) / rows**2 - columns * (1 + columns / rows)
        structure = larger(structure, excess * rows / columns / 2**0.5 - 1)
    floor = larger(floor, 0 * floor)
    direct = (peak > SIGNIFICANT) & (peak > 0.6 * structure)
    direct &= strongest - floor > 0.5 * entries * (1 - floor)
    deep = (floor < 1 / 56) & (larger(middle, floor) > 450 * floor**2)
    return Survey(floor * total, total, residual, structure, direct, count / rows, deep, path)


@lru_cache(maxsize=64)
def _lower_half(rows: int, columns: int) -> float:
    """The sum of the lower half of white noise's eigenvalues, from Marchenko and Pastur's law."""
    ratio = columns / rows
    angle = (np.arange(1000) + 0.5) * np.pi / 1000
    eigenvalue = 1 + ratio - 2 * ratio**0.5 * np.cos(angle)
    density = np.sin(angle) ** 2 / eigenvalue
    lower = density.cumsum() <= density.sum() * (columns // 2) / columns
    return columns // 2 * float(np.average(eigenvalue[lower], weights=density[lower]))
