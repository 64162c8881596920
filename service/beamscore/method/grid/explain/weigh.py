"""The weight of every smooth explanation, and of none, with a few drawn by their weight.

An explanation is a delay profile with its timing, a Doppler spread, an SNR and a noise variance.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.explain import likelihood, noise, priors, spreads, survey, timing
from beamscore.method.grid.explain.likelihood import Tried, Weights
from beamscore.method.grid.explain.looks import Looks, gather, strongest
from beamscore.method.grid.explain.noise import Bounds, Shown
from beamscore.method.grid.explain.priors import FAINTEST, PREFIX, SNRS
from beamscore.method.grid.explain.survey import Survey
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import TINY, Complex, Flags, Integer, Real

_MOST_DRAWS, _LOOKS_DRAWN = 12, 48  # With more looks, fewer explanations stay likely.
_RESOLVED = 2  # The narrowest gap in delay that a tile shows, over its width.


class Weighed(NamedTuple):
    """Each field has a first axis of grids. Variances are over the mean power of y."""

    centre: Real  # The strongest delay.
    gap: Real  # [grids, 2]: the empty delays in which the window begins, from `centre`.
    crowded: Flags  # Whether they are fewer than a tile resolves.
    contested: Real  # As in `Survey`.
    spread: Real  # Doppler's.
    profile: Integer  # [grids, draws], in the family.
    onset: Real  # Likewise, from `centre`.
    snr: Real  # Likewise.
    outline: Integer  # As in `Weights`.
    unstructured: Real  # The weight of that explanation.
    shapeless: Real  # The same, unless subcarriers repeat themselves over time, as noise does not.
    overruled: Flags
    noise: Real  # As given, unless it is overruled.
    observed: Real  # The noise that y shows.
    quietest: Real  # About the most that the whole band's quietest delays allow it to be.
    doubt: Real  # The deviation of the logarithm of `observed`.
    presence: Real  # The log-odds of a smooth channel against white noise alone.


class _Settled(NamedTuple):
    """Before the delays are weighed."""

    given: Real
    centre: Real
    blur: Real  # How far off that may be.
    spread: Real
    survey: Survey


def weigh(
    y: Complex, pattern: Pattern, tiling: Tiling, given: Real, draws: int | None = None
) -> Weighed:
    """For y [grids, antennas, rows, positions]. `given` is NaN where the noise is not."""
    looks, window, antennas = gather(y, tiling), pattern.window, y.shape[1]
    centre, blur = strongest(looks, tiling, window)
    surveyed = survey.survey(y, pattern) if tiling.wide else survey.nothing(len(y))
    if tiling.wide:
        start = (surveyed.gap[:, 0] + surveyed.gap[:, 1]) / 2
        centre = start + (centre - start) % window
    spread = spreads.median(looks, centre, pattern, tiling, antennas, given)

    draws = draws or min(max(_LOOKS_DRAWN // (antennas * tiling.number), 1), _MOST_DRAWS)
    settled = _Settled(given, centre, blur, spread, surveyed)
    places, parts = batches.groups(spread.tolist()), []
    for some in places:
        own, their_looks = batches.take(settled, some), [batches.take(one, some) for one in looks]
        table = _table(tiling, window, antennas, float(own.spread[0]))
        parts.append(_delays(their_looks, tiling, window, table, draws, own))
    return batches.join(parts, places)


class _Table(NamedTuple):
    """Every profile and timing, with one Doppler spread."""

    tried: Tried
    timings: Real
    if_free: Real  # The prior, with the noise unknown.
    if_told: Real
    bounds: Bounds
    repeats: bool  # Whether a channel with no structure repeats itself over time.


@remembered
def _table(tiling: Tiling, window: float, antennas: int, spread: float) -> _Table:
    family = priors.family(window, tiling.width)
    entries = family.profiles, (spread,)
    tried = likelihood.tried(tiling, antennas, entries, family.owner, family.onsets)
    in_snrs = np.tile(priors.SNR_BELIEF, (len(family.owner), 1))
    in_snrs[-1] = priors.SNR_BELIEF_UNSTRUCTURED
    both = tried.prior(in_snrs + tried.over_all_noise), tried.prior(priors.SNR_BELIEF_GIVEN_NOISE)
    repeats = np.count_nonzero(tried.banks[0].values[-1] > 0.05) < 0.85 * len(tried.columns[0])
    return _Table(tried, timing.described(family), *both, noise.bounds(tried), bool(repeats))


def _delays(
    looks: list[Looks], tiling: Tiling, window: float, table: _Table, draws: int, settled: _Settled
) -> Weighed:
    """For grids of one Doppler spread."""
    (given, centre, blur, spread, surveyed), tried = settled, table.tried
    fit, gap = likelihood.fit(looks, centre, tried), surveyed.gap - centre[:, None]
    belief = timing.timed_belief(table.timings, centre, blur, PREFIX)
    crowded, barred = gap[:, 1] - gap[:, 0] < _RESOLVED / tiling.width, np.zeros(belief.shape, bool)
    if tiling.wide:
        barred = timing.crossing(table.timings, gap, crowded, window, tiling.width)
    free = fit.weigh(table.if_free, belief, barred, given * np.nan, draws)
    unstructured, drawn = free.by_timing[:, -1], free.drawn
    shown = noise.shown(fit, table.bounds, drawn, surveyed, unstructured)

    def under(variance: Real) -> Weights:
        return fit.weigh(table.if_told, belief, barred, variance, draws)

    told = free if all(map(math.isnan, given.tolist())) else under(given)
    smooth = np.add.reduce(free.by_timing[:, :-1], 1)
    each = (a.tolist() for a in (given, free.evidence, told.evidence, smooth, fit.total))
    levels = list(map(partial(_level, tried), shown, *each))
    known, wrong, *figures = np.array(levels).T.copy()
    if any(level.known and level.noise != own for level, own in zip(levels, given, strict=True)):
        told = under(figures[0])
    if any(level.known for level in levels):
        unstructured = np.where(known, told.by_timing[:, -1], unstructured)
        drawn = np.where(known[:, None], told.drawn, drawn)

    chosen, snr = np.divmod(drawn, len(SNRS))
    band = centre, gap, crowded, surveyed.contested, spread
    explanations = tried.entry[chosen], tried.onsets[chosen], SNRS[snr], free.outline
    shapeless = unstructured * (not table.repeats)
    return Weighed._make([*band, *explanations, unstructured, shapeless, wrong > 0, *figures])


class _Level(NamedTuple):
    """Of one grid's noise. The other fields are the last of `Weighed`."""

    known: bool  # Whether it is as given or at a bound, and not left to each explanation.
    overruled: bool
    noise: float
    observed: float
    quietest: float
    doubt: float
    presence: float


def _level(
    tried: Tried,
    shown: Shown,
    given: float,
    if_free: float,
    if_told: float,
    smooth: float,
    total: float,
) -> _Level:
    """From the evidence with any noise and with the given one, the weight of the smooth
    explanations, and the looks' energy."""
    overruled = shown.overrules(given, if_free - if_told)
    stands = not (overruled or math.isnan(given))
    white = tried.over_all_noise - tried.share * tried.samples * math.log(total)
    variances = max(given if stands else shown.variance, FAINTEST), shown.variance, shown.even
    presence = math.log(smooth + TINY) + if_free - white
    return _Level(stands or shown.bounded, overruled, *variances, shown.doubt, presence)
