"""The likelihood of a step in the channel at every place at once, by sums along the tiles.

y is [grids, antennas, rows, positions], with its strongest delay at zero. Q is the inverse of its
covariance under a smooth explanation.
"""

from functools import lru_cache

import numpy as np

from beamscore.method.grid.explain import bank, posterior, priors
from beamscore.method.grid.explain.priors import FAINTEST, Profile
from beamscore.method.grid.explain.weigh import OUTLINE, Weighed
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Kind, Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Array, Complex, Real, squared, turns


@remembered
def _whitening(kind: Kind, profile: Profile, spread: float, snr: float) -> tuple[Complex, Real]:
    """To each element's innovation, given those before it and then those after, and its size."""
    values, vectors = bank.eigen(kind, profile, spread)
    covariance = (vectors * (snr * values.astype(float))) @ vectors.conj().T + np.eye(len(vectors))
    factors = np.linalg.cholesky([covariance, covariance[::-1, ::-1]])
    forward, backward = np.linalg.inv(factors)
    variances = 2 * np.log(factors.diagonal(0, 1, 2).real)
    both = np.vstack([forward, backward[::-1, ::-1]]).T
    return both.astype(np.complex64), (variances[0] - variances[1, ::-1]).astype(np.float32)


def jumps(y: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed) -> Real:
    """By position: log p(before) + log p(from there on) − log p(both), under the outline."""
    family, (grids, antennas) = priors.family(pattern.window, tiling.width), y.shape[:2]
    profile, timing, snr = weighed.outline.T
    snrs = priors.SNRS[snr + (OUTLINE - 1 - snr) % 3]
    profiles = [family.profiles[i] for i in profile]
    keys = list(zip(profiles, weighed.spread.tolist(), snrs.tolist(), strict=True))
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
    odds: Real = _by_place(surprises, tiling) / noise[:, None]
    odds += antennas * _by_place(volumes, tiling)
    return odds


def crosses(y: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed) -> Complex:
    """By position: y(before)ᴴ·Q·y(from there on), under one of the draws."""
    family, (grids, antennas) = priors.family(pattern.window, tiling.width), y.shape[:2]
    middle = weighed.snr.shape[1] // 2
    one = weighed._replace(onset=weighed.onset[:, middle:], snr=weighed.snr[:, middle:])
    profiles, sums = [[family.profiles[i]] for i in weighed.profile[:, middle].tolist()], []
    for kind, elements, *_ in tiling.tiles:
        looks = y.reshape(grids, antennas, -1).take(elements, 2)
        vectors, gains, _ = (a[:, 0] for a in posterior.filter_of(kind, profiles, one))
        upper = ((vectors * -gains) @ vectors.conj().mT) * _triangle(len(kind.row))
        flat = looks.reshape(grids, -1, len(kind.row))
        # From one element to the next, the sum gains a row of Q and loses a column.
        change = flat.conj() * (flat @ upper.mT) - flat * (flat.conj() @ upper)
        change = change.reshape(looks.shape).sum(1)
        sums.append(change.cumsum(2) - change)
    return _by_place(sums, tiling)


def _by_place(parts: list[Array], tiling: Tiling) -> Array:
    """From [grids, tiles, elements] for each kind."""
    flat = [part.reshape(len(part), -1) for part in parts]
    sums: Array = np.concatenate([*flat, 0 * flat[0][:, :1]], 1).take(tiling.places, 1).sum(1)
    return sums


@lru_cache(maxsize=16)
def _triangle(size: int) -> Real:
    return np.triu(np.ones((size, size), np.float32), 1)
