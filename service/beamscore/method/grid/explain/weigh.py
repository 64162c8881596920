"""The weight of every smooth explanation, and of none, with a few drawn by their weight.

An explanation is a delay profile with its timing, a Doppler spread, an SNR and a noise variance.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.explain import bank, likelihood, noise, priors, survey
from beamscore.method.grid.explain.looks import Looks, gather, strongest
from beamscore.method.grid.explain.priors import ANEW, FAINTEST, SNRS, Family
from beamscore.method.grid.explain.survey import Survey
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Kind, Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, softmax

OUTLINE = 21  # The SNRs, up to 14 dB, at which jumps count as noise and not as delays.
_MOST_DRAWS, _LOOKS_DRAWN = 12, 48  # With more looks, fewer explanations stay likely.
_SPREADS = 0.0003 * 2.5 ** np.arange(8)
_RESOLVED = 2  # The narrowest gap in delay that a tile shows, over its width.
_BARRED = -1e9  # The belief in an explanation that is ruled out.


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
    noise: Real  # As given, unless it is overruled.
    observed: Real  # The noise that y shows.
    quietest: Real  # About the most that the whole band's quietest delays allow it to be.
    overruled: Flags
    doubt: Real  # The deviation of the logarithm of `observed`.
    unstructured: Real  # The weight of that explanation.
    shapeless: Real  # The same, unless subcarriers repeat themselves over time, as noise does not.
    outline: Integer  # [grids, 3]: the likeliest profile, timing and SNR, of those that are low.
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
    looks, window = [gather(y, tiles) for tiles in tiling.weighed], pattern.window
    centre, blur = strongest(looks, window, tiling.width)
    surveyed = survey.survey(y, pattern) if tiling.wide else survey.nothing(len(y))
    if tiling.wide:
        start = surveyed.gap.mean(1)
        centre = start + (centre - start) % window
    looks = [one.centred(centre) for one in looks]
    spread = _motion(looks, pattern, tiling, given)

    draws = draws or min(max(_LOOKS_DRAWN // (y.shape[1] * tiling.number), 1), _MOST_DRAWS)
    settled, places = (
        _Settled(given, centre, blur, spread, surveyed),
        batches.groups(spread.tolist()),
    )
    parts = [
        _delays([one.of(some) for one in looks], tiling, window, draws, batches.take(settled, some))
        for some in places
    ]
    return batches.join(parts, places)


@remembered
def _spreads(kind: Kind, window: float, width: int) -> tuple[Real, Real]:
    """The Doppler spreads that its rows tell apart, and the belief in each with each profile."""
    shown = (_SPREADS * kind.times[-1] > 0.002) & (_SPREADS * np.diff(kind.times).min() < 0.3)
    spreads, family = np.r_[0, _SPREADS[shown], ANEW], priors.family(window, width)
    belief = np.add.outer(priors.motion(spreads), family.belief[family.coarse, 0])
    belief[-1, -1] = belief[:, -1].max()  # With no structure over frequency, none in time is usual.
    return spreads, belief.reshape(-1, 1, 1)


def _motion(looks: list[Looks], pattern: Pattern, tiling: Tiling, given: Real) -> Real:
    """The median Doppler spread. `time.motion` weighs motion more finely, on the whole grid."""
    longest, grids = max((one.kind for one in looks), key=lambda kind: kind.times[-1]), len(given)
    if len(longest.times) == 1:
        return np.zeros(grids)
    spreads, belief = _spreads(longest, pattern.window, tiling.width)
    key = pattern.window, tiling.width, tuple(spreads.tolist())
    fit = likelihood.fit(looks, [bank.for_motion(one.kind, *key) for one in looks], tiling.share)
    odds = fit.with_any_noise() + priors.SNR_BELIEF
    # In a channel with no structure, a little motion cannot be told from noise.
    odds.reshape(grids, len(spreads), -1, len(SNRS))[:, 1:-1, -1] = _BARRED
    if not np.isnan(given).all():
        told = fit.with_noise(given) + (priors.SNR_BELIEF_GIVEN_NOISE - priors.WRONG_NOISE)
        told[np.isnan(given)] = _BARRED
        odds = np.concatenate([odds, told], 2)
    weights = softmax((odds + belief).reshape(grids, -1))[0].reshape(grids, len(spreads), -1)
    # Under staggered pilots, motion that is left out shows at other delays, so it is taken amply.
    median = (weights.sum(2).cumsum(1) < 0.5).sum(1) + pattern.staggered
    chosen: Real = spreads.take(median, mode="clip")
    return chosen


def _delays(
    looks: list[Looks], tiling: Tiling, window: float, draws: int, settled: _Settled
) -> Weighed:
    """For grids of one Doppler spread."""
    given, centre, _, spread, surveyed = settled
    family, grids = priors.family(window, tiling.width), len(given)
    banks = [bank.for_delay(one.kind, window, tiling.width, float(spread[0])) for one in looks]
    fit, belief = likelihood.fit(looks, banks, tiling.share), _timed(family, settled)[..., None]
    shape, last = fit.left.shape[1:], fit.left[0, 0].size  # The last ones have no structure.
    crowded = np.ptp(surveyed.gap, 1) * tiling.width < _RESOLVED

    free = fit.with_any_noise() + belief
    free[:, :-1] += priors.SNR_BELIEF
    free[:, -1] += priors.SNR_BELIEF_UNSTRUCTURED
    outline = free[..., :OUTLINE].reshape(grids, -1).argmax(1)
    if tiling.wide:
        barred = _BARRED * _crossing(family, settled, crowded, window, tiling.width)[..., None]
        free, belief = free + barred, belief + barred
    weights, evidence = softmax(free.reshape(grids, -1))
    smooth, drawn = weights[:, :-last].sum(1), _draw(weights, draws)
    shown = noise.shown(fit, np.unravel_index(drawn, shape), surveyed, smooth > 0.5)

    def under(variance: Real) -> tuple[Real, Real]:
        odds = fit.with_noise(variance) + (belief + priors.SNR_BELIEF_GIVEN_NOISE)
        return softmax(odds.reshape(grids, -1))

    stands, overruled = ~np.isnan(given), np.zeros(grids, bool)
    if stands.any():
        if_told, support = under(given)
        overruled = shown.overrules(given, evidence - support)
        stands &= ~overruled
        weights[stands] = if_told[stands]
    if (bounded := shown.bounded & ~stands).any():
        weights[bounded] = under(shown.variance)[0][bounded]
    drawn = _draw(weights, draws) if (stands | bounded).any() else drawn

    profile, timing, snr = np.unravel_index(drawn, shape)
    unstructured = weights[:, -last:].sum(1)
    repeats = np.count_nonzero(banks[0].values[-1] > 0.05) < 0.85 * len(looks[0].kind.row)
    return Weighed(
        centre,
        surveyed.gap - centre[:, None],
        crowded,
        surveyed.contested,
        spread,
        profile,
        family.onsets[profile, timing],
        SNRS[snr],
        np.maximum(np.where(stands, given, shown.variance), FAINTEST),
        shown.variance,
        shown.even,
        overruled,
        shown.doubt,
        unstructured,
        unstructured * (not repeats),
        np.transpose(np.unravel_index(outline, (*shape[:2], OUTLINE))),
        np.log(smooth) + evidence - fit.as_white_noise(),
    )


def _timed(family: Family, settled: _Settled) -> Real:
    """The belief in each profile and onset. They stand for all that `centre` might have been."""
    head = family.table[:, :1]
    cells = family.cells * np.maximum(2.5 * settled.blur[:, None, None] / head, 1)
    onsets = settled.centre[:, None, None] + family.onsets
    belief: Real = np.log(priors.timing(onsets, head) * cells) + family.belief
    belief -= softmax(belief[:, :-1].reshape(len(belief), -1))[1][:, None, None]
    belief[:, -1] = family.belief[-1]
    return belief


def _crossing(
    family: Family, settled: _Settled, crowded: Flags, window: float, width: int
) -> Flags:
    """The profiles and onsets that put paths on the wrong side of the window's end."""
    (_, length, _, lead), slack = family.table.T[..., None], 0.5 / width
    begin = settled.centre[:, None, None] + (family.onsets - lead)
    (last, first), end = settled.survey.gap.T[..., None, None], begin + length
    # A tile takes a path just across a narrow gap for an early one, unless the profile reaches it.
    short = crowded[:, None, None] & ((end < first + 0.8 * window) | (begin < last))
    crossing: Flags = (begin < last - slack) | (end > first + window + slack) | short
    crossing[:, -1] = False
    # If none is left, as when paths fill the window, the likelihood alone decides.
    return crossing & (~crossing & np.isfinite(family.belief))[:, :-1].any((1, 2), keepdims=True)


def _draw(weights: Real, count: int) -> Integer:
    """Evenly along the cumulative sum, so that the same grid always gets the same."""
    marks = (np.arange(count, dtype=np.float32) + 0.5) / count
    return np.array([below.searchsorted(marks * below[-1]) for below in weights.cumsum(1)])
