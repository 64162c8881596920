"""Explanations that differ from a smooth one in a few places: spurs, rotations and jumps.

Each is held against the smooth one, at every place at once, by a cumulative sum along the tiles.
Q is the inverse of that one's covariance.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import bank, posterior, priors
from beamscore.method.grid.explain.bank import remembered
from beamscore.method.grid.explain.priors import QUIRK, Profile
from beamscore.method.grid.explain.weigh import FAINTEST, OUTLINE, Weighed
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Kind, Tiling
from beamscore.method.ndarrays import Array, Complex, Flags, Integer, Real, softmax, squared, turns

_ANTENNAS = 4  # Enough to show any quirk that matters.
_BEHIND, _WIDTHS = 6, 3  # Places this many times below the best wait, as do more widths.
_USUAL_FIT = 0.46  # Twice the median log-likelihood that one parameter gains from noise.
_BUNDLES = 6, 8, 12, 16, 18, 24, 32, 36, 48, 60, 64, 72, 96, 128, 144, 192


class Quirks(NamedTuple):
    """Those of one grid, by position."""

    jumps: tuple[int, ...] = ()  # The channel is new from each of these on.
    spurs: tuple[int, ...] = ()  # What these hold is not to be trusted.
    rotation: Complex | None = None  # The expected factor of the channel.


class Odds(NamedTuple):
    """The log-odds of each quirk against none, for each grid."""

    spur: Real  # [grids, positions]
    jump: Real
    rotation: Real
    bundles: Real  # [grids, widths and starts]
    angle: Real  # [grids, positions]: the likeliest rotation from there on.
    excess: Real  # Likewise: the residual's energy.

    @property
    def best(self) -> Real:
        return np.stack([odds.max(1, initial=-np.inf) for odds in self[:4]], 1)


def weigh(
    y: Complex, residual: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed
) -> Odds:
    """For y [grids, antennas, rows, positions] with the strongest delay at zero, and its residual."""
    step = -(-y.shape[1] // _ANTENNAS)
    y, residual = y[:, ::step], residual[:, ::step]
    noise = np.maximum(weighed.observed, FAINTEST)[:, None]
    # What an explanation misses of a channel is alike on neighbouring antennas.
    flat = residual.reshape(*y.shape[:2], -1)
    covariance = flat @ flat.conj().mT
    total = covariance.trace(0, 1, 2).real.astype(float) + FAINTEST
    apart = (total**2 / (squared(covariance).sum((1, 2)) + FAINTEST**2))[:, None] / y.shape[1]
    apart = np.minimum(apart, 1)

    looks = np.maximum((tiling.residual >= 0).sum(0) * y.shape[1], 1)
    excess = squared(residual).sum((1, 2))
    usual = _middle(excess / looks, (tiling.residual >= 0).any(0))
    ratio = np.maximum(excess / (looks * np.maximum(noise, usual)), 1)
    spur = apart * looks * (ratio - 1 - np.log(ratio)) + (QUIRK - math.log(len(looks)))

    jump, cross = (test(y, pattern, tiling, weighed) for test in (_jumps, _crosses))
    # What the smooth explanation lacks of the channel speaks for a quirk at every place alike.
    tested = (tiling.places >= 0).any(0)
    size = np.abs(cross) * (2 / noise)
    rotation = size + cross.real * (2 / noise)
    rotation /= np.maximum(_middle(rotation, tested) / _USUAL_FIT, 1)
    rotation -= np.log1p(2 * np.pi * size) / 2
    jump -= np.maximum(jump.mean(1, keepdims=True), 0) * tested
    jump *= apart
    lone, (members, starts, _, belief) = _beliefs(pattern.origin, pattern.margin, len(looks))
    bundles = np.add.reduceat(jump.take(members, 1), starts, 1) if len(starts) else jump[:, :0]
    return Odds(spur, jump + lone, rotation + lone, bundles + belief, np.angle(-cross), excess)


def _middle(values: Real, where: Flags) -> Real:
    some = values[:, where] if where.any() else values
    return np.partition(some, some.shape[1] // 2)[:, some.shape[1] // 2, None]


def candidates(quirks: Quirks, odds: Odds, pattern: Pattern, tiling: Tiling) -> list[Quirks]:
    """`quirks` with one more, of the kind that the `odds` of one grid speak for most."""
    spur, jump, rotation, bundles, angle, excess = (values[0] for values in odds)
    best = float(odds.best.max())
    if best <= 0:
        return []
    if odds.best[0, 0] == best:
        # The neighbours of a spur have some of it in their residual.
        spurs = np.flatnonzero((spur > 0) & (excess > excess[spur > 0].max() / 4)).tolist()
        spurs = sorted({*quirks.spurs, *spurs})
        enough = np.delete(pattern.pilots, spurs, 2).any((1, 2)).all()
        return [quirks._replace(spurs=tuple(spurs))] if enough else []

    # A rotation is the simplest kind of jump, so it comes first wherever it explains much of one.
    turned = _peaks(rotation, tiling.width) if rotation.max() > best / 3 else []
    factor = np.ones(len(jump), np.complex64) if quirks.rotation is None else quirks.rotation
    for place in turned:
        near = np.abs(np.arange(len(jump)) - place) < tiling.width / 2
        passed = softmax(np.where(near, rotation, -np.inf))[0].cumsum()
        factor = factor * (1 + passed * np.expm1(1j * angle[place])).astype(np.complex64)
    choices = [] if turned or odds.best[0, 1] < best else [_peaks(jump, tiling.width)]
    if len(turned) > 1 or odds.best[0, 3] == best:
        members, starts, widths, _ = _beliefs(pattern.origin, pattern.margin, len(jump))[1]
        order = np.argsort(-bundles)
        likeliest = order[np.sort(np.unique(widths[order], return_index=True)[1])[:_WIDTHS]]
        choices += [np.split(members, starts[1:])[i].tolist() for i in likeliest if bundles[i] > 0]
    cut = [quirks._replace(jumps=tuple(sorted({*quirks.jumps, *more}))) for more in choices]
    return [quirks._replace(rotation=factor), *cut] if turned else cut


def _peaks(odds: Real, width: int) -> list[int]:
    """The likeliest places, no two on one tile, that are not far behind the first."""
    left, found = odds.copy(), []
    while left.max() > max(odds.max() / _BEHIND, 0):
        found.append(place := int(left.argmax()))
        left[max(place - width, 0) : place + width] = -np.inf
    return found


@remembered
def _whitening(kind: Kind, profile: Profile, spread: float, snr: float) -> tuple[Complex, Real]:
    """To each element's innovation, given those before it and then those after, and its variance."""
    values, vectors = bank.eigen(kind, profile, spread)
    covariance = (vectors * (snr * values.astype(float))) @ vectors.conj().T + np.eye(len(vectors))
    factors = np.linalg.cholesky([covariance, covariance[::-1, ::-1]])
    forward, backward = np.linalg.inv(factors)
    variances = 2 * np.log(factors.diagonal(0, 1, 2).real)
    both = np.vstack([forward, backward[::-1, ::-1]]).T
    return both.astype(np.complex64), (variances[0] - variances[1, ::-1]).astype(np.float32)


def _jumps(y: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed) -> Real:
    """By position: log p(before) + log p(from there on) − log p(both), under the outline."""
    family, (grids, antennas) = priors.family(pattern.window, tiling.width), y.shape[:2]
    profile, timing, snr = weighed.outline.T
    snrs = priors.SNRS[snr + (OUTLINE - 1 - snr) % 3]
    keys = [
        *zip(
            [family.profiles[i] for i in profile],
            weighed.spread.tolist(),
            snrs.tolist(),
            strict=True,
        )
    ]
    onset, surprises, volumes, left = family.onsets[profile, timing, None, None, None], [], [], 0
    for kind, elements, *_ in tiling.tiles:
        matrices, volume = map(
            np.stack, zip(*(_whitening(kind, *key) for key in keys), strict=True)
        )
        looks = y.reshape(grids, antennas, -1).take(elements, 2) * turns(onset * kind.column)
        energies = squared(looks.reshape(grids, -1, len(kind.row)) @ matrices)
        forward, backward = np.split(energies.reshape(*looks.shape[:3], -1).sum(1), 2, 2)
        left += forward.sum((1, 2))
        surprises.append((forward - backward)[..., ::-1].cumsum(2)[..., ::-1])
        volumes.append(np.broadcast_to(volume[:, None, ::-1].cumsum(2)[..., ::-1], forward.shape))
    noise = left / (antennas * sum(tiles.elements.size for tiles in tiling.tiles)) + FAINTEST
    return _by_place(surprises, tiling) / noise[:, None] + antennas * _by_place(volumes, tiling)


def _crosses(y: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed) -> Complex:
    """By position: y(before)ᴴ·Q·y(from there on), under one of the draws."""
    family, (grids, antennas) = priors.family(pattern.window, tiling.width), y.shape[:2]
    middle = weighed.snr.shape[1] // 2
    one = weighed._replace(onset=weighed.onset[:, middle:], snr=weighed.snr[:, middle:])
    profiles, crosses = [[family.profiles[i]] for i in weighed.profile[:, middle].tolist()], []
    for kind, elements, *_ in tiling.tiles:
        looks = y.reshape(grids, antennas, -1).take(elements, 2)
        vectors, gains, _ = (a[:, 0] for a in posterior.filter_of(kind, profiles, one))
        upper = ((vectors * -gains) @ vectors.conj().mT) * _triangle(len(kind.row))
        flat = looks.reshape(grids, -1, len(kind.row))
        # From one element to the next, the sum gains a row of Q and loses a column.
        change = flat.conj() * (flat @ upper.mT) - flat * (flat.conj() @ upper)
        change = change.reshape(looks.shape).sum(1)
        crosses.append(change.cumsum(2) - change)
    return _by_place(crosses, tiling)


def _by_place(parts: list[Array], tiling: Tiling) -> Array:
    """From [grids, tiles, elements] for each kind."""
    flat = [part.reshape(len(part), -1) for part in parts]
    sums: Array = np.concatenate([*flat, 0 * flat[0][:, :1]], 1).take(tiling.places, 1).sum(1)
    return sums


@lru_cache(maxsize=16)
def _triangle(size: int) -> Real:
    return np.triu(np.ones((size, size), np.float32), 1)


@lru_cache(maxsize=64)
def _beliefs(
    origin: int, margin: int, count: int
) -> tuple[Real, tuple[Integer, Integer, Integer, Real]]:
    """In a lone quirk at each position, and in bundles: their edges in turn, and where each begins.

    Edges are likelier on whole resource blocks, or on a quarter of the band, than elsewhere.
    """
    places, inner = np.arange(count), count - 2 * margin
    blocks: Flags = ((places + origin) % 12 == 0) | ((places - margin) % 12 == 0)
    weight = 1 + 30 * blocks + 30 * ((places + origin) % 16 == 0) + 30 * (2 * places == count)
    edges, widths, belief = [], [], []
    for width in _BUNDLES:
        for start in range(width if 2 * width <= inner + margin else 0):
            own = places[margin + 1 : -margin][(start - margin - 1) % width :: width]
            usual = (start + origin) % math.gcd(width, 12) == 0 or start == margin % width
            if len(own) > 1:
                edges.append(own)
                widths.append(width)
                first = (start + origin) % width == 0
                belief.append(QUIRK - (0 if first else 2 if usual else 4 + math.log(width)))
    starts = np.cumsum([0, *map(len, edges)])[:-1]
    members = np.concatenate([places[:0], *edges])
    return QUIRK + np.log(weight / weight.sum()), (
        members,
        starts,
        np.array(widths),
        np.array(belief),
    )
