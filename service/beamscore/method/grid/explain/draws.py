"""The weight of every smooth explanation, and of none, with a few drawn by their weight.

An explanation is a delay profile with its timing, a Doppler spread, an SNR and a noise variance.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.explain import likelihood, noise, priors, timing
from beamscore.method.grid.explain.likelihood import Tried
from beamscore.method.grid.explain.noise import Bounds, Shown
from beamscore.method.grid.explain.overview import Overview
from beamscore.method.grid.explain.priors import SNRS
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Integer, Real


class Draws(NamedTuple):
    """Each field has a first axis of grids. Delays are counted from the strongest."""

    profile: Integer  # [grids, draws], in the family.
    profiles: Real  # [grids, draws, 4]: their fields.
    onset: Real  # [grids, draws]
    snr: Real  # Likewise.
    head: Real  # The mean of their heads' lengths,
    length: Real  # of their whole lengths,
    begin: Real  # and of their earliest delays.
    outline: Integer  # As in `Weights`, with the noise unknown.
    unstructured: Real  # The weight of that explanation.
    shapeless: Real  # The same, unless subcarriers repeat themselves over time, as noise does not.


class Drawn(NamedTuple):
    draws: Draws
    shown: Shown


class Table(NamedTuple):
    """Every profile and timing, with one Doppler spread."""

    tried: Tried
    profiles: Real
    timings: Real
    if_free: Real  # The prior, with the noise unknown.
    if_told: Real
    bounds: Bounds
    repeats: bool  # Whether a channel with no structure repeats itself over time.
    window: float
    width: int
    staggered: bool  # As in `Plan`.


@remembered
def table(tiling: Tiling, window: float, staggered: bool, antennas: int, spread: float) -> Table:
    family = priors.family(window, tiling.width)
    entries = family.profiles, (spread,)
    tried = likelihood.tried(tiling, antennas, entries, family.owner, family.onsets)
    in_snrs = np.tile(priors.SNR_BELIEF, (len(family.owner), 1))
    in_snrs[-1] = priors.SNR_BELIEF_UNSTRUCTURED
    both = tried.prior(in_snrs + tried.over_all_noise), tried.prior(priors.SNR_BELIEF_GIVEN_NOISE)
    repeats = np.count_nonzero(tried.banks[0].values[-1] > 0.05) < 0.85 * len(tried.columns[0])
    described = family.table, timing.described(family)
    rest = noise.bounds(tried), bool(repeats), window, tiling.width, staggered
    return Table._make([tried, *described, *both, *rest])


@compiled
def draw(seen: Overview, given: Real, tables: list[Table], count: int) -> Drawn:
    """So many explanations of each grid, from its table, under its `given` noise unless NaN."""
    each = enumerate(tables)
    return batches.join([_one(seen, slice(g, g + 1), given, own, count) for g, own in each])


def _one(seen: Overview, grid: slice, given: Real, own: Table, count: int) -> Drawn:
    tried, centre = own.tried, seen.centre[grid]
    fit = likelihood.fit([batches.take(looks, grid) for looks in seen.looks], centre, tried)
    belief = timing.belief(own.timings, centre, seen.blur[grid])
    gap, crowded = seen.gap[grid], seen.crowded[grid]
    barred = timing.crossing(own.timings, gap, crowded, own.window, own.width, own.staggered)
    free = told = fit.weigh(own.if_free, belief, barred, np.full(1, np.nan), count)
    if not np.isnan(given[grid]).all():
        told = fit.weigh(own.if_told, belief, barred, given[grid], count)

    chosen, snr = np.divmod(told.drawn, len(SNRS))
    profile, onset, white = tried.entry[chosen], tried.onsets[chosen], told.by_timing[:, -1]
    head, length, _, lead = own.profiles[profile].mean(1).T
    each = profile, own.profiles[profile], onset, SNRS[snr], head, length, onset.mean(1) - lead
    draws = Draws(*each, free.outline, white, white * (not own.repeats))
    return Drawn(draws, noise.shown(fit, own.bounds, free, told))
