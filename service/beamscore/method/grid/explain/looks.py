"""A grid's antennas and tiles as independent looks at one channel, and its strongest delay."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.batches import Some
from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import FAINTEST
from beamscore.method.grid.layout.tiles import Kind, Tiles
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Complex, Integer, Real, turns

_STEPS = 8  # Of the search for the strongest delay, within a tile's resolution.
# An alias may be a little stronger than its path, by motion or by chance, and then belief should
# decide. So the log-odds between two delays are bounded: for a still path, and for any.
_DECISIVE = np.array([5, 20])


class Looks(NamedTuple):
    """Those at one kind of tile."""

    kind: Kind
    y: Complex  # [grids, about the elements at most, elements], with the covariance of them all.
    number: int

    def of(self, some: Some) -> "Looks":
        return self._replace(y=self.y[some])

    def centred(self, delay: Real) -> "Looks":
        return self._replace(y=self.y * turns(delay[:, None, None] * self.kind.column))


def gather(y: Complex, tiles: Tiles) -> Looks:
    """From y [grids, antennas, rows, positions]."""
    size = len(tiles.kind.row)
    y = y.reshape(*y.shape[:2], -1).take(tiles.elements, 2).reshape(len(y), -1, size)
    number = y.shape[1]
    if number > 1.5 * size:
        precise = y.astype(complex)
        covariance = precise.mT @ precise.conj() + 1e-6 * FAINTEST * number * np.eye(size)
        y = np.linalg.cholesky(covariance).mT.astype(np.complex64)
    return Looks(tiles.kind, y, number)


class _Matched(NamedTuple):
    """The way from a tile's covariance to the power of a path, still or not."""

    delays: Real
    order: Integer  # The covariance's entries, by lag.
    starts: Integer
    weights: Complex  # [2, entries]
    waves: Complex  # [lags, delays]


@remembered
def _matched(kind: Kind, window: float, width: int) -> _Matched:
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
    return _Matched(delays, order, starts, weights.reshape(2, -1)[:, order].astype("F"), waves)


def strongest(looks: list[Looks], window: float, width: int) -> tuple[Real, Real]:
    """The likeliest delay of a lone path, and how far off it may be."""
    powers, energies = [], []
    for kind, y, _ in looks:
        delays, order, starts, weights, waves = _matched(kind, window, width)
        covariance = (y.mT @ y.conj()).reshape(len(y), 1, -1)
        powers.append(
            (np.add.reduceat(covariance.take(order, 2) * weights, starts, 2) @ waves).real
        )
        energies.append(covariance[:, 0, :: len(kind.row) + 1].real.sum(1))
    both, total = np.add.reduce(powers), np.add.reduce(energies) + FAINTEST
    entries = sum(number * len(kind.row) for kind, _, number in looks)

    sharpness = np.minimum(entries / 2 / total[:, None], _DECISIVE / (np.ptp(both, 2) + FAINTEST))
    score = np.vecmat(sharpness, both) + np.log(priors.timing(delays, 2 / width))
    power = both.mean(1)
    peaks = (power[:, 1:-1] >= power[:, :-2]) & (power[:, 1:-1] >= power[:, 2:])
    best = 1 + (score[:, 1:-1] + _DECISIVE[0] * peaks).argmax(1)
    before, at, after = power[np.arange(len(best)), best + np.c_[-1:2]]
    curvature, step = np.maximum(2 * at - before - after, 1e-20), 1 / (width * _STEPS)
    noise = np.maximum(total - at, FAINTEST * total) / entries
    centre = delays[best] + step * np.clip((after - before) / (2 * curvature), -0.5, 0.5)
    return centre, np.minimum(step * np.sqrt(noise / curvature), 0.5 / width)
