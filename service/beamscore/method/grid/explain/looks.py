"""A grid's antennas and tiles as independent looks at one channel, and its strongest delay."""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import FAINTEST
from beamscore.method.grid.layout.tiles import Kind, Tiles, Tiling
from beamscore.method.ndarrays import Complex, Integer, Real, turns

STEPS = 8  # Of the search for the strongest delay, within a tile's resolution.
# An alias may be a little stronger than its path, by motion or by chance, and then belief should
# decide. So the log-odds between two delays are bounded: for a still path, and for any.
DECISIVE = np.array([5.0, 20.0])
_ENOUGH = 1 << 15  # Elements of all the looks together.


class Looks(NamedTuple):
    """Those at one kind of tile. Each field has a first axis of grids."""

    y: Complex  # [grids, looks, elements]: the first few, as the covariance serves for many.
    covariance: Complex  # [grids, elements, elements]: yᴴ·y.
    energy: Real


def gather(y: Complex, tiles: Tiles, stride: int) -> Looks:
    """From y [grids, antennas, rows, positions]."""
    size = tiles.elements.shape[1]
    looks = y.reshape(*y.shape[:2], -1).take(tiles.elements, 2).reshape(len(y), -1, size)
    looks = looks[:, ::stride]
    covariance = looks.conj().mT @ looks
    return Looks(
        looks[:, :size].copy(), covariance, covariance.diagonal(0, 1, 2).real.sum(1, float)
    )


def stride_for(tiling: Tiling, antennas: int) -> int:
    """Of very many looks, one in so many is taken, and they come to every tile in turn."""
    least = -(-antennas * sum(tiles.elements.size for tiles in tiling.weighed) // _ENOUGH)
    return next(n for n in count(least) if math.gcd(n, len(tiling.tiles[0].spans)) == 1)


def number_of(tiles: Tiles, tiling: Tiling, antennas: int) -> int:
    return -(-antennas * len(tiles.spans) // stride_for(tiling, antennas))


class _Matched(NamedTuple):
    """The way from a tile's covariance to the power of a path, still or not."""

    order: Integer  # The covariance's entries that count.
    lag: Integer  # Which of the distinct lags each has.
    weights: Complex  # [2, entries]
    waves: Real  # [lags, real and imaginary, delays]


class Paths(NamedTuple):
    """The delays at which a lone path is looked for."""

    belief: Real
    step: float
    entries: int  # Of all the looks.
    matched: list[_Matched]  # For each kind that is weighed.


def paths(tiling: Tiling, window: float, antennas: int) -> Paths:
    half, step = math.ceil(window * tiling.width * STEPS / 2) + 1, 1 / (tiling.width * STEPS)
    delays, weighed = np.arange(-half, half + 1) * step, tiling.weighed
    entries = sum(number_of(tiles, tiling, antennas) * len(tiles.kind.row) for tiles in weighed)
    matched = [_matched_to(tiles.kind, delays) for tiles in weighed]
    return Paths(np.log(priors.timing(delays, 2 / tiling.width)), step, entries, matched)


def _matched_to(kind: Kind, delays: Real) -> _Matched:
    lags = (kind.column - kind.column[:, None]).ravel()
    sent = kind.sent / (np.linalg.norm(kind.sent, axis=1, keepdims=True) + 1e-20)
    still = sent.T @ sent.conj()
    same_row = kind.row[:, None] == kind.row
    weights = np.stack([still, still * same_row * len(set(kind.row.tolist()))]).reshape(2, -1)
    order = np.flatnonzero((lags >= 0) & (still.ravel() != 0))
    distinct, lag = np.unique(lags[order], return_inverse=True)
    waves = turns(np.outer(distinct, delays)) * np.where(distinct, 2, 1).astype("f")[:, None]
    planes = np.stack([waves.real, waves.imag], 1)
    return _Matched(order, lag, weights.take(order, 1).astype(np.complex64), planes)


def strongest(looks: list[Looks], tried: Paths) -> tuple[Real, Real]:
    """The likeliest delay of a lone path, and how far off it may be."""
    total = np.sum([one.energy for one in looks], 0) + FAINTEST
    powers = np.sum(list(map(_path_powers, looks, tried.matched)), 0)
    power, steepest = powers.mean(1, float), tried.entries / 2 / total[:, None]
    sharpness = np.minimum(steepest, DECISIVE / (np.ptp(powers, 2) + FAINTEST))
    score = np.vecmat(sharpness, powers) + tried.belief
    peaks = (power[:, 1:-1] >= power[:, :-2]) & (power[:, 1:-1] >= power[:, 2:])
    best = 1 + (score[:, 1:-1] + DECISIVE[0] * peaks).argmax(1)
    before, at, after = power[np.arange(len(best)), best + np.c_[-1:2]]
    curvature = np.maximum(2 * at - before - after, 1e-20)
    noise = np.maximum(total - at, FAINTEST * total) / tried.entries
    place = best - len(tried.belief) // 2 + np.clip((after - before) / (2 * curvature), -0.5, 0.5)
    return place * tried.step, np.minimum(np.sqrt(noise / curvature), STEPS / 2) * tried.step


def _path_powers(looks: Looks, matched: _Matched) -> Real:
    """[grids, still or not, delays]"""
    (order, lag, weights, waves), flat = matched, looks.covariance.reshape(len(looks.y), 1, -1)
    sums = np.zeros((len(waves), len(flat), 2), np.complex64)
    np.add.at(sums, lag, (flat[..., order] * weights).transpose(2, 0, 1))
    by_lag = sums.transpose(1, 2, 0)
    powers: Real = by_lag.real @ waves[:, 0] - by_lag.imag @ waves[:, 1]
    return powers
