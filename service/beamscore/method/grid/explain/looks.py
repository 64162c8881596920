"""A grid's antennas and tiles as independent looks at one channel, and its strongest delay."""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import FAINTEST
from beamscore.method.grid.layout.tiles import Kind, Tiles, Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, turns

_STEPS = 8  # Of the search for the strongest delay, within a tile's resolution.
# An alias may be a little stronger than its path, by motion or by chance, and then belief should
# decide. So the log-odds between two delays are bounded: for a still path, and for any.
_DECISIVE = np.array([5.0, 20.0])
_ENOUGH = 1 << 15  # Elements of all the looks together.


class Looks(NamedTuple):
    """Those at one kind of tile. Each field has a first axis of grids."""

    y: Complex  # [grids, looks, elements]
    covariance: Complex  # [grids, elements, elements]: yᴴ·y.
    energy: Real


def gather(y: Complex, tiling: Tiling) -> list[Looks]:
    """From y [grids, antennas, rows, positions], for each kind that is weighed."""
    flat, stride = y.reshape(*y.shape[:2], -1), stride_for(tiling, y.shape[1])
    return [Looks(*tile_looks(flat, tiles.elements, stride)) for tiles in tiling.weighed]


@remembered
def stride_for(tiling: Tiling, antennas: int) -> int:
    """Of very many looks, one in so many is taken, and they come to every tile in turn."""
    least = -(-antennas * sum(tiles.elements.size for tiles in tiling.weighed) // _ENOUGH)
    return next(n for n in count(least) if math.gcd(n, len(tiling.tiles[0].spans)) == 1)


def number_of(tiles: Tiles, tiling: Tiling, antennas: int) -> int:
    return -(-antennas * len(tiles.spans) // stride_for(tiling, antennas))


@compiled
def tile_looks(y: Complex, elements: Integer, stride: int) -> tuple[Complex, Complex, Real]:
    """The fields of `Looks`, from y [grids, antennas, rows · positions]."""
    looks = y.take(elements, 2).reshape(len(y), -1, elements.shape[1])[:, ::stride].copy()
    covariance = looks.conj().mT @ looks
    return looks, covariance, covariance.diagonal(0, 1, 2).real.sum(1, float)


def strongest(looks: list[Looks], tiling: Tiling, window: float) -> tuple[Real, Real]:
    """The likeliest delay of a lone path, and how far off it may be."""
    belief, matched = _matched(tiling, window)
    total, entries = np.zeros(len(looks[0].y)), 0
    powers = np.zeros((len(total), 2, len(belief)), np.float32)
    for (y, covariance, energy), tables in zip(looks, matched, strict=True):
        add_path_powers(covariance.reshape(len(y), -1), *tables, powers)
        total += energy
        entries += y[0].size
    place, blur = likeliest_peak(powers, total, belief, _DECISIVE, entries, FAINTEST)
    step = 1 / (tiling.width * _STEPS)
    return (place - len(belief) // 2) * step, np.minimum(blur, _STEPS / 2) * step


class _Matched(NamedTuple):
    """The way from a tile's covariance to the power of a path, still or not."""

    order: Integer  # The covariance's entries that count.
    lag: Integer  # Which of the distinct lags each has.
    weights: Complex  # [2, entries]
    waves: Real  # [lags, real and imaginary, delays]


@remembered
def _matched(tiling: Tiling, window: float) -> tuple[Real, list[_Matched]]:
    """With the belief in each delay."""
    half = math.ceil(window * tiling.width * _STEPS / 2) + 1
    delays = np.arange(-half, half + 1) / (tiling.width * _STEPS)
    belief = np.log(priors.timing(delays, 2 / tiling.width))
    return belief, [_matched_to(tiles.kind, delays) for tiles in tiling.weighed]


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


@compiled
def add_path_powers(
    covariance: Complex, order: Integer, lag: Integer, weights: Complex, waves: Real, powers: Real
) -> None:
    """To `powers` [grids, 2, delays], from flattened covariances and the fields of `_Matched`."""
    sums = np.zeros((len(waves), len(covariance), 2), np.complex64)
    np.add.at(sums, lag, (covariance[:, None, order] * weights).transpose(2, 0, 1))
    by_lag = sums.transpose(1, 2, 0)
    powers += by_lag.real @ waves[:, 0] - by_lag.imag @ waves[:, 1]


@compiled
def likeliest_peak(
    powers: Real, total: Real, belief: Real, decisive: Real, entries: int, faintest: float
) -> tuple[Real, Real]:
    """Its place among the delays, and the deviation of that, for looks of `total` energy."""
    total, power = total + faintest, powers.mean(1, float)
    sharpness = np.minimum(entries / 2 / total[:, None], decisive / (np.ptp(powers, 2) + faintest))
    score = np.vecmat(sharpness, powers) + belief
    peaks = (power[:, 1:-1] >= power[:, :-2]) & (power[:, 1:-1] >= power[:, 2:])
    best = 1 + (score[:, 1:-1] + decisive[0] * peaks).argmax(1)
    before, at, after = power[np.arange(len(best)), best + np.c_[-1:2]]
    curvature = np.maximum(2 * at - before - after, 1e-20)
    noise = np.maximum(total - at, faintest * total) / entries
    return best + np.clip((after - before) / (2 * curvature), -0.5, 0.5), np.sqrt(noise / curvature)
