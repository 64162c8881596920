"""The network's inputs, from the power in angle and delay. docs/training.md lists them."""

from typing import NamedTuple

import numpy as np

from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Array, Integer, Real

FACTS = 15  # The context, four sizes, whether there are several streams, a share, and a lone beam.
LAG_SCALES = 1 / 12, 40, 1


class Views(NamedTuple):
    """What is known of grids of one shape, over noise of variance 1."""

    power: Real  # [grids, streams, 2, beams, delays]: plain and windowed.
    angles: Integer  # [grids]: the beams are eigenvectors, times so many angles.
    # [grids, 4, delays]: from the strongest, in steps and in symbols; from zero; the prior's SNR.
    lags: Real
    context: Real  # [grids, CONTEXT]: what the explanations found.
    shares: Real  # [grids, streams]: of a port's power, as its motion expects them.


class Features(NamedTuple):
    """Delays are twice oversampled, so the planes have a pixel for each pair.

    Beams and pairs are filled up with zeros to even counts. All but the last go to the network.
    """

    x: Real  # [grids · streams, 4, beams, pairs]
    planes: Real  # [grids, 8, beams, pairs]
    line: Real  # [grids · streams, 16, 1, delays]
    across: Real  # [grids, 5, beams, streams]
    facts: Real  # [grids · streams, FACTS, 1, 1]
    slope: Real  # [grids, delays], not filled up.

    def inputs(self, k: Integer) -> dict[str, Array]:
        """By the graph's names, for each grid's step index."""
        return dict(zip(self._fields[:-1], self, strict=False), k=k.repeat(self.across.shape[3]))


@compiled
def features(views: Views) -> Features:
    power, angles, lags, context, shares = views
    (grids, streams, _, beams, delays), levels = power.shape, _level(power)
    few = np.array([[beams, streams, delays, own] for own in angles], np.float32) ** -0.5
    by_delay, by_beam = power.mean(3), power[:, :, 1:].mean(4)
    x = levels.reshape(-1, 2, beams, delays // 2, 2).transpose(0, 1, 4, 2, 3)

    # The streams alike and by their strength, and the eigenvectors together.
    pairs = (power[..., ::2] + power[..., 1::2]) / 2
    weight = np.maximum(by_beam.mean(3) - 0.9, 0) + 0.01
    strong = (pairs[:, :, 1] * (weight / weight.sum(1, keepdims=True))[..., None]).sum(1)
    each = zip(strong, angles, strict=True)
    together = [
        np.tile(own.reshape(-1, n, own.shape[1]).mean(0), (beams // n, 1)) for own, n in each
    ]
    planes = np.zeros((grids, 8, *strong.shape[1:]), np.float32)
    planes[:, :2], planes[:, 2], planes[:, 3] = map(
        _level, (pairs.mean(1), strong, np.array(together))
    )
    planes[:, 6], planes[:, 7] = 1, few[0, 1]

    # Under the window a lone path is nearly a Gaussian, so this is about how far away it is.
    logarithm, slope = np.log(by_delay[:, :, 1].mean(1) + 2), np.zeros((grids, delays), np.float32)
    slope[:, 1:-1] = 0.75 * (logarithm[:, 2:] - logarithm[:, :-2])
    line = np.empty((grids, 16, streams, delays), np.float32)
    line[:, :8] = _describe(by_delay, few[0, 0], few[0, 1])
    line[:, 8:11] = 1.5 * _softsign(lags[:, :3, None] * np.reshape(LAG_SCALES, (3, 1, 1)))
    line[:, 11], line[:, 12] = _level(lags[:, 3:]), _level(lags[:, 3:] * shares[..., None])
    line[:, 13] = levels[:, :, 1].mean(2)
    line[:, 14] = np.diff(lags[:, :1], prepend=lags[:, :1, :1]) > 1
    line[:, 15] = slope[:, None] / 2

    across = np.full((grids, 5, beams, streams), few[0, 2])
    across[:, :4] = _describe(by_beam, few[0, 2], 1).mT
    facts = np.empty((grids, streams, FACTS), np.float32)
    facts[..., :-3] = np.concatenate([context, few], 1)[:, None]
    facts[..., -3], facts[..., -2], facts[..., -1] = streams > 1, shares, beams == 1
    return Features(
        _filled(x.reshape(-1, 4, *x.shape[3:]), 2, 2),
        _filled(planes, 2, 2),
        _filled(line.swapaxes(1, 2).reshape(-1, 16, 1, delays), 1, 4),
        _filled(across, 2, 1),
        facts.reshape(-1, FACTS, 1, 1),
        slope,
    )


def _filled(values: Real, rows: int, columns: int) -> Real:
    """Up to multiples of those."""
    more = (0, -values.shape[2] % rows), (0, -values.shape[3] % columns)
    return np.ascontiguousarray(np.pad(values, ((0, 0), (0, 0), *more)))


def _describe(power: Real, deviation: float, pooled: float) -> Real:
    """Of [grids, streams, views, places], and of its mean: the level, and the excess over noise."""
    own = power.swapaxes(1, 2)
    mean = np.broadcast_to(own.mean(2, keepdims=True), own.shape)
    excess = (
        _softsign((own - 1) / (3 * deviation)),
        _softsign((mean - 1) / (3 * deviation * pooled)),
    )
    return np.concatenate([_level(own), _level(mean), 2 * excess[0], 2 * excess[1]], 1)


def _level(power: Real) -> Real:
    level: Real = np.log(power + 0.3) * 0.4
    return level


def _softsign(x: Real) -> Real:
    bounded: Real = x / (1 + np.abs(x))
    return bounded
