"""The likelihood of every smooth explanation, and of none, with a few drawn by their weight.

An explanation is a delay profile with its timing, a Doppler spread, an SNR and a noise variance.
Antennas and tiles count as independent looks at it.
"""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.checks.findings import TOLERATED
from beamscore.method.grid import batches
from beamscore.method.grid.explain import bank as banks
from beamscore.method.grid.explain import priors, survey
from beamscore.method.grid.explain.bank import Bank, remembered
from beamscore.method.grid.explain.priors import ANEW, SNRS, Family
from beamscore.method.grid.explain.survey import Survey
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Kind, Tiling
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, softmax, squared, turns

FAINTEST = 1 / float(SNRS[-1])  # Of the power of y: the least noise that is reckoned with.
_MOST_DRAWS, _LOOKS_DRAWN = 12, 48  # With more looks, fewer explanations stay likely.
_SPREADS = 0.0003 * 2.5 ** np.arange(8)
OUTLINE = 21  # The SNRs, up to 14 dB, at which jumps count as noise and not as delays.
_BARRED = -1e9  # The belief in an explanation that is ruled out.
_HALF_STEP = (SNRS[1] / SNRS[0]) ** 0.5
_DECISIVE = np.array([5, 20])  # The most log-odds between two delays: of a still path, and any.
_FILLED = 0.05  # The share of a tile's directions that hold noise alone.
_STEPS = 8  # Of the search for the strongest delay, within the tile's resolution.


class Weighed(NamedTuple):
    """Each field has a first axis of grids. Variances are over the mean power of y."""

    centre: Real  # The strongest delay.
    gap: Real  # [grids, 2]: the empty delays in which the window begins, from `centre`.
    crowded: Flags  # Whether that is narrower than a tile resolves.
    spread: Real  # Doppler's.
    profile: Integer  # [grids, draws], in the family.
    onset: Real  # Likewise, from `centre`.
    snr: Real  # Likewise.
    noise: Real  # As given, unless it is overruled.
    observed: Real  # The noise that y shows.
    overruled: Flags
    doubt: Real  # The deviation of the logarithm of `observed`.
    unstructured: Real  # The weight of that explanation.
    shapeless: Real  # The same, unless subcarriers repeat themselves over time, as noise does not.
    outline: Integer  # [grids, 3]: the likeliest profile, timing and SNR, of those that are low.
    presence: Real  # The log-odds of a smooth channel against white noise alone.


class _Looks(NamedTuple):
    kind: Kind
    y: Complex  # [grids, at most the elements, elements], with the covariance of all the looks.
    count: int

    def of(self, some: batches.Some) -> "_Looks":
        return self._replace(y=self.y[some])


class _Batch(NamedTuple):
    given: Real
    centre: Real
    blur: Real  # How far off that may be.
    spread: Real
    survey: Survey


def weigh(
    y: Complex, pattern: Pattern, tiling: Tiling, given: Real, draws: int | None = None
) -> Weighed:
    """For y [grids, antennas, rows, positions]. `given` is NaN where the noise is not."""
    flat, window = y.reshape(*y.shape[:2], -1), pattern.window
    looks = [_looks(tiles.kind, flat.take(tiles.elements, 2)) for tiles in tiling.weighed]
    surveyed = survey.survey(y, pattern) if tiling.wide else survey.nothing(len(y))
    centre, blur = _strongest(looks, window, tiling.width)
    if tiling.wide:
        middle = surveyed.gap.mean(1)
        centre = middle + (centre - middle) % window
    looks = [
        one._replace(y=one.y * turns(centre[:, None, None] * one.kind.column)) for one in looks
    ]
    # Under staggered pilots, motion that is left out shows at other delays, so it is taken amply.
    spread = _motion(looks, tiling, window, given, pattern.staggered)
    draws = draws or min(max(_LOOKS_DRAWN // (y.shape[1] * tiling.count), 1), _MOST_DRAWS)
    batch, places = _Batch(given, centre, blur, spread, surveyed), batches.groups(spread.tolist())
    parts = [
        _delays([one.of(some) for one in looks], tiling, window, draws, batches.take(batch, some))
        for some in places
    ]
    return batches.join(parts, places)


def _looks(kind: Kind, y: Complex) -> _Looks:
    y = y.reshape(len(y), -1, y.shape[-1])
    count, size = y.shape[1:]
    if count > 1.5 * size:
        precise = y.astype(complex)
        covariance = precise.mT @ precise.conj() + 1e-6 * FAINTEST * count * np.eye(size)
        y = np.linalg.cholesky(covariance).mT.astype(np.complex64)
    return _Looks(kind, y, count)


@remembered
def _matched(
    kind: Kind, window: float, width: int
) -> tuple[Real, Integer, Integer, Complex, Complex]:
    """Delays, and the way from a tile's covariance to the power of a path there, still or not."""
    count = math.ceil(window * width * _STEPS / 2) + 1
    delays = np.arange(-count, count + 1) / (width * _STEPS)
    lags = (kind.column[:, None] - kind.column).ravel()
    sent = kind.sent / (np.linalg.norm(kind.sent, axis=1, keepdims=True) + 1e-20)
    still = sent.conj().T @ sent
    weights = np.stack([still, still * (kind.row[:, None] == kind.row) * len(kind.times)])
    order = np.flatnonzero((lags >= 0) & (still.ravel() != 0))
    order = order[np.argsort(lags[order], kind="stable")]
    distinct, starts = np.unique(lags[order], return_index=True)
    waves = turns(np.outer(distinct, delays)) * np.where(distinct, 2, 1).astype("f")[:, None]
    return delays, order, starts, weights.reshape(2, -1)[:, order].astype(np.complex64), waves


def _strongest(looks: list[_Looks], window: float, width: int) -> tuple[Real, Real]:
    """The likeliest delay of a lone path, and how far off it may be."""
    both, total, entries = 0, FAINTEST, 0
    for kind, y, count in looks:
        delays, order, starts, weights, waves = _matched(kind, window, width)
        covariance = (y.mT @ y.conj()).reshape(len(y), 1, -1)
        both = both + (np.add.reduceat(covariance.take(order, 2) * weights, starts, 2) @ waves).real
        total = total + covariance[:, 0, :: len(kind.row) + 1].real.sum(1, keepdims=True)
        entries += count * len(kind.row)
    # An alias or a second path may be a little stronger, by motion or by chance. Then belief decides.
    sharpness = np.minimum(entries / total / 2, _DECISIVE / (np.ptp(both, 2) + FAINTEST))
    power = both.mean(1)
    score = np.vecmat(sharpness, both) + np.log(priors.timing(delays, 2 / width))
    peaks = (power[:, 1:-1] >= power[:, :-2]) & (power[:, 1:-1] >= power[:, 2:])
    best = 1 + (score[:, 1:-1] - priors.QUIRK * peaks).argmax(1)
    before, at, after = (power[np.arange(len(best)), best + i] for i in (-1, 0, 1))
    curvature = np.maximum(2 * at - before - after, 1e-20)
    step = 1 / (width * _STEPS)
    left = np.maximum(total[:, 0] - at, FAINTEST * total[:, 0]) / entries
    centre = delays[best] + step * np.clip((after - before) / (2 * curvature), -0.5, 0.5)
    return centre, np.minimum(step * np.sqrt(left / curvature), 0.5 / width)


class _Fit(NamedTuple):
    energies: list[Real]  # For each kind: [grids, entries, onsets, rank].
    total: Real  # [grids, 1, 1, 1]: the energy of the looks.
    entries: int
    left: Real  # [grids, entries, onsets, snrs]: yᴴ·C⁻¹·y, for noise of variance 1.
    log_determinant: Real


def _fit(looks: list[_Looks], tables: list[Bank]) -> _Fit:
    energies, total, explained, log_determinant = [], FAINTEST**2, 0, 0
    for (_, y, count), bank in zip(looks, tables, strict=True):
        pairs = (y @ bank.vectors).view(np.float32)
        sums = np.einsum("blc,blc->bc", pairs, pairs)
        energies.append(np.add(sums[:, ::2], sums[:, 1::2], dtype=float).take(bank.columns, 1))
        total = total + squared(y).sum((1, 2), float)[:, None, None, None]
        explained = explained + energies[-1] @ bank.gains
        log_determinant = log_determinant + count * bank.log_determinant
    entries = sum(count * len(kind.row) for kind, _, count in looks)
    left = np.maximum(total - explained, 0.1 * FAINTEST * total)
    return _Fit(energies, total, entries, left, log_determinant)


def _with_any_noise(fit: _Fit) -> Real:
    """The log-likelihood, with a noise variance that is uniform in its logarithm over 60 dB."""
    n = fit.entries
    constant = math.lgamma(n) - math.log(math.log(1e6))
    likelihood: Real = -n * np.log(fit.left) + (constant - fit.log_determinant)
    return likelihood


def _with_noise(fit: _Fit, given: Real) -> Real:
    """The SNRs are steps apart, so the scale of channel and noise is free by half a step."""
    told = np.fmax(given, FAINTEST)[:, None, None, None]
    noise = np.clip(fit.left / fit.entries, told / _HALF_STEP, told * _HALF_STEP)
    likelihood: Real = fit.left / -noise - (fit.log_determinant + fit.entries * np.log(noise))
    return likelihood


@remembered
def _spreads(kind: Kind) -> tuple[Real, Real]:
    """The Doppler spreads that its rows tell apart, and the belief in each."""
    if len(kind.times) == 1:
        return np.zeros(1), np.zeros(1)
    shown = (_SPREADS * kind.times[-1] > 0.002) & (_SPREADS * np.diff(kind.times).min() < 0.3)
    spreads = np.r_[0, _SPREADS[shown], ANEW]
    return spreads, priors.motion(spreads)


def _motion(looks: list[_Looks], tiling: Tiling, window: float, given: Real, ample: bool) -> Real:
    """The median Doppler spread. `time.motion` weighs motion more finely, on the whole grid."""
    spreads, belief = _spreads(max((one.kind for one in looks), key=lambda kind: kind.times[-1]))
    if len(spreads) == 1:
        return np.zeros(len(given))
    key = window, tiling.width, tuple(spreads.tolist())
    fit = _fit(looks, [banks.for_motion(one.kind, *key) for one in looks])
    likelihood = _with_any_noise(fit) + priors.SNR_BELIEF
    # In a channel with no structure, a little motion cannot be told from noise.
    likelihood.reshape(len(given), len(spreads), -1, len(SNRS))[:, 1:-1, -1] = _BARRED
    if not np.isnan(given).all():
        told = _with_noise(fit, given) + (priors.SNR_BELIEF_GIVEN_NOISE - priors.WRONG_NOISE)
        likelihood = np.concatenate([likelihood, told], 2)
        likelihood[np.isnan(given), :, 1] = -np.inf
    family = priors.family(window, tiling.width)
    by_entry = np.add.outer(belief, family.belief[family.coarse, 0])
    by_entry[-1, -1] = by_entry[
        :, -1
    ].max()  # With no structure over frequency, none over time is usual.
    by_entry = by_entry.reshape(-1, 1, 1)
    weights = softmax((likelihood * tiling.share + by_entry).reshape(len(given), -1))[0]
    below = weights.reshape(len(given), len(spreads), -1).sum(2).cumsum(1)
    median: Real = spreads[np.minimum((below < 0.5).sum(1) + ample, len(spreads) - 1)]
    return median


def _delays(
    looks: list[_Looks], tiling: Tiling, window: float, draws: int, batch: _Batch
) -> Weighed:
    """For grids of one Doppler spread."""
    given, centre, _, spread, surveyed = batch
    family, count = priors.family(window, tiling.width), len(given)
    tables = [banks.for_delay(one.kind, window, tiling.width, float(spread[0])) for one in looks]
    fit, belief = _fit(looks, tables), _timed(family, batch)[..., None]

    free = _with_any_noise(fit) * tiling.share + belief
    free[:, :-1] += priors.SNR_BELIEF
    free[:, -1] += priors.SNR_BELIEF_UNSTRUCTURED
    outline = free[..., :OUTLINE].reshape(count, -1).argmax(1)
    barred = _BARRED * _crossing(family, batch, window, 0.5 / tiling.width)[..., None]
    free, belief = free + barred, belief + barred
    weights, evidence = softmax(free.reshape(count, -1))
    drawn = _draw(weights, draws)
    observed, doubt, spare = _noise(looks, tables, fit, np.unravel_index(drawn, free.shape[1:]))
    white = _with_any_noise(fit._replace(left=fit.total, log_determinant=0)).ravel() * tiling.share
    last = free[0, 0].size  # The explanations with no structure.
    presence = np.log(weights[:, :-last].sum(1)) + evidence - white
    repeats = np.count_nonzero(tables[0].values[-1] > 0.05) < 0.85 * len(looks[0].kind.row)

    bound, certain = _bound(looks, tables, fit, tiling.share)
    least, most = surveyed.bound(independent=False)
    bound, certain = np.where(most < certain, least, bound), np.minimum(most, certain)
    quiet, most = surveyed.bound(independent=True)
    # A channel that fills the tiles' window leaves the noise to the gaps that the whole band shows.
    filled = (spare < _FILLED) & (weights[:, -last:].sum(1) < 0.5) & np.isfinite(quiet)
    bounded, bound = (certain < observed) | filled, np.where(filled, quiet, bound)
    observed = np.where(bounded, bound, observed)
    noise, overruled = observed, np.zeros(count, bool)
    if bounded.any() or not np.isnan(given).all():
        belief = belief + priors.SNR_BELIEF_GIVEN_NOISE
        told = _with_noise(fit, given) * tiling.share + belief
        if_told, support = softmax(told.reshape(count, -1))
        # Noise on every antenna alike would leave no delay far quieter than itself.
        even = np.sqrt(quiet * most) > TOLERATED**0.7 * given
        higher = (
            (evidence + priors.WRONG_NOISE > support)
            & even
            & (observed > TOLERATED * np.maximum(given, FAINTEST))
        )
        lower = np.maximum(observed * TOLERATED, certain * TOLERATED**0.5) < given
        overruled = higher | lower
        stands = ~(overruled | np.isnan(given))
        noise = np.where(stands, given, observed)
        if (bounded & ~stands).any():
            told = _with_noise(fit, noise) * tiling.share + belief
            if_told = softmax(told.reshape(count, -1))[0]
        weights = np.where((stands | bounded)[:, None], if_told, weights)
        drawn = _draw(weights, draws)
    profile, timing, snr = np.unravel_index(drawn, free.shape[1:])
    unstructured = weights[:, -last:].sum(1)
    return Weighed(
        centre,
        surveyed.gap - centre[:, None],
        np.ptp(surveyed.gap, 1) * tiling.width < 2,
        spread,
        profile,
        family.onsets[profile, timing],
        SNRS[snr],
        np.maximum(noise, FAINTEST),
        observed,
        overruled,
        doubt,
        unstructured,
        unstructured * (not repeats),
        np.transpose(np.unravel_index(outline, (*free.shape[1:3], OUTLINE))),
        presence,
    )


def _bound(looks: list[_Looks], tables: list[Bank], fit: _Fit, share: float) -> tuple[Real, Real]:
    """The least noise that any explanation leaves, and the most that it could really be.

    No profile has the very shape of a channel. With many looks, one that takes a faint echo for
    noise can be likelier than one that covers it, but only the second shows the noise.
    """
    kept = sum(one.count * bank.kept for one, bank in zip(looks, tables, strict=True))
    freedom = np.maximum(fit.entries - kept, 0.1)
    margin = survey.margin(freedom * share)
    most = (fit.left * (margin / freedom)).reshape(len(fit.left), -1)
    best = most.argmin(1)
    profile, _, snr = np.unravel_index(best, fit.left.shape[1:])
    certain = most[np.arange(len(best)), best]
    return certain * margin[profile, 0, snr] ** (survey.LUCK - 1), certain


def _timed(family: Family, batch: _Batch) -> Real:
    """The belief in each profile and onset. They stand for all that `centre` might have been."""
    head = family.table[:, :1]
    cells = family.cells * np.maximum(2.5 * batch.blur[:, None, None] / head, 1)
    onsets = batch.centre[:, None, None] + family.onsets
    belief: Real = np.log(priors.timing(onsets, head) * cells) + family.belief
    belief -= softmax(belief[:, :-1].reshape(len(belief), -1))[1][:, None, None]
    belief[:, -1] = family.belief[-1]
    return belief


def _crossing(family: Family, batch: _Batch, window: float, slack: float) -> Flags:
    """The profiles and onsets that put paths on the wrong side of the window's end."""
    _, length, _, lead = family.table.T[..., None]
    begin = batch.centre[:, None, None] + (family.onsets - lead)
    (last, first), end = batch.survey.gap.T[..., None, None], begin + length
    # A tile takes a path just across a narrow gap for an early one, unless the profile reaches it.
    short = (first - last < 4 * slack) & ((end < first + 0.8 * window) | (begin < last))
    crossing: Flags = (begin < last - slack) | (end > first + window + slack) | short
    crossing[:, -1] = False
    # If none is left, as when paths fill the window, the likelihood alone decides.
    return crossing & (~crossing & np.isfinite(family.belief))[:, :-1].any((1, 2), keepdims=True)


def _draw(weights: Real, count: int) -> Integer:
    """Evenly along the cumulative sum, so that the same grid always gets the same."""
    marks = (np.arange(count, dtype=np.float32) + 0.5) / count
    return np.array([below.searchsorted(marks * below[-1]) for below in weights.cumsum(1)])


def _noise(
    looks: list[_Looks], tables: list[Bank], fit: _Fit, drawn: tuple[Integer, ...]
) -> tuple[Real, Real, Real]:
    """From the directions that hold little of the channel, so it hardly depends on the draw."""
    profile, timing, snr = drawn
    left, freedom = fit.total[..., 0, 0], fit.entries
    for (_, _, count), bank, energies in zip(looks, tables, fit.energies, strict=True):
        gains = bank.gains[profile, :, snr]
        along = energies[np.arange(len(profile))[:, None], profile, timing]
        left = left - np.vecdot(along, 1 - (1 - gains) ** 3)
        freedom = freedom - count * (1 - (1 - gains) ** 2).sum(2)
    likeliest = fit.left[np.arange(len(profile))[:, None], profile, timing, snr] / fit.entries
    noise = (np.maximum(left, 0) + likeliest) / (freedom + 1)
    doubt = np.sqrt(np.log(noise).var(1) + np.mean(1 / (freedom + 1), 1))
    return noise.mean(1), doubt, freedom.mean(1) / fit.entries
