"""The Doppler spread that a grid's tiles are explained with.

`time.motion` weighs motion more finely afterwards, on the whole grid.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import likelihood, priors
from beamscore.method.grid.explain.likelihood import Tried
from beamscore.method.grid.explain.looks import Looks
from beamscore.method.grid.explain.priors import ANEW
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.ndarrays import Real

_SPREADS = 0.0005 * 4.0 ** np.arange(5)
PEAK = 0.3  # Where in each profile's head the centre lies.
_BARRED = -1e9  # The belief in an explanation that is ruled out.


class Spreads(NamedTuple):
    """Those that the tiles' rows tell apart, each with a few profiles at one timing."""

    spreads: Real
    lengths: Real  # [timings]: of their profiles.
    tried: Tried
    if_free: Real  # The prior, with the noise unknown.
    if_told: Real


def median(looks: list[Looks], centre: Real, span: Real, given: Real, table: Spreads) -> Real:
    """By their weights, for each grid, among the profiles that have its `span` or the most."""
    spreads, lengths, tried, if_free, if_told = table
    fit, even = likelihood.fit(looks, centre, tried), np.zeros((len(given), len(tried.entry)))
    barred = lengths < np.minimum(span, lengths[0])[:, None]
    weights, evidence, *_ = fit.weigh(if_free, even, barred, given * np.nan, 1)
    told = fit.weigh(if_told, even, barred, given, 1)
    share = (1 + np.tanh((told.evidence - evidence) / 2)) / 2 * ~np.isnan(given)
    weights += share[:, None] * (told.by_timing - weights)
    each = len(tried.entry) // len(spreads)
    below = weights.cumsum(1)[:, each - 1 :: each]
    chosen: Real = spreads.take(np.sum(below < 0.5, 1), mode="clip")
    return chosen


def table(pattern: Pattern, tiling: Tiling, antennas: int) -> Spreads | None:
    """None, if the tiles have one row."""
    times = max((tiles.kind.times for tiles in tiling.weighed), key=lambda times: times[-1])
    if len(times) == 1:
        return None
    shown = (_SPREADS * times[-1] > 0.002) & (_SPREADS * np.diff(times).min() < 0.3)
    spreads, family = np.r_[0, _SPREADS[shown], ANEW], priors.family(pattern.window, tiling.width)
    belief = np.add.outer(priors.motion(spreads), family.belief[list(family.coarse)])
    belief[-1, -1] = belief[:, -1].max()  # With no structure over frequency, none in time is usual.
    profiles = tuple(family.profiles[i] for i in family.coarse)
    onsets = np.tile([-PEAK * profile.head for profile in profiles], len(spreads))
    lengths = np.tile([profile.length for profile in profiles], len(spreads))
    entries = profiles, tuple(spreads.tolist())
    tried = likelihood.tried(tiling, antennas, entries, np.arange(len(onsets)), onsets)
    if_told = belief.reshape(-1, 1) + priors.SNR_BELIEF_GIVEN_NOISE - priors.WRONG_NOISE
    # In a channel with no structure, a little motion cannot be told from noise.
    belief[1:-1, -1] = _BARRED
    if_free = belief.reshape(-1, 1) + priors.SNR_BELIEF + tried.over_all_noise
    return Spreads(spreads, lengths, tried, tried.prior(if_free), tried.prior(if_told))
