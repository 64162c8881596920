"""The network's inputs, from magnitudes in angle and delay. docs/training.md lists them."""

from typing import NamedTuple

import numpy as np

from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Real

SIZES = 4  # Figures that `facts` has after the context.
_PLACES = 1 / 12, 40  # Scales for the two lags.


class Views(NamedTuple):
    """What is known of grids of one shape, over noise of variance 1."""

    magnitudes: Real  # [grids, streams, 2, eigenvectors, angles, delays]: plain and windowed.
    lags: Real  # [grids, 3, delays]: from the strongest, in steps and in symbols; the prior's SNR.
    context: Real  # [grids, CONTEXT]: what the explanations found.
    shares: Real  # [grids, streams]: of a port's power, as its motion expects them.


class Features(NamedTuple):
    """Delays are twice oversampled, so the planes have a pixel for each pair."""

    x: Real  # [grids · streams, 4, beams, pairs]
    planes: Real  # [grids, 8, beams, pairs]
    line: Real  # [grids, 16, streams, delays]
    across: Real  # [grids, 5, beams, streams]
    facts: Real  # [grids, CONTEXT + SIZES]
    slope: Real  # [grids, delays]


@compiled
def features(
    magnitudes: Real, lags: Real, context: Real, shares: Real
) -> tuple[Real, Real, Real, Real, Real, Real]:
    """The fields of `Features`, from those of `Views`."""
    grids, streams, _, _, angles, delays = magnitudes.shape
    power = np.square(magnitudes).reshape(grids, streams, 2, -1, delays)
    beams, levels = power.shape[3], _level(power)
    few = np.array([beams, streams, delays, angles], np.float32) ** -0.5
    by_delay, by_beam = power.mean(3), power[:, :, 1:].mean(4)
    x = levels.reshape(-1, 2, beams, delays // 2, 2).transpose(0, 1, 4, 2, 3)

    # The streams alike and by their strength, and the eigenvectors together.
    pairs = (power[..., ::2] + power[..., 1::2]) / 2
    weight = np.maximum(by_beam.mean(3) - 0.9, 0) + 0.01
    strong = (pairs[:, :, 1] * (weight / weight.sum(1, keepdims=True))[..., None]).sum(1)
    together = np.tile(strong.reshape(grids, -1, angles, delays // 2).mean(1), (beams // angles, 1))
    planes = np.zeros((grids, 8, *strong.shape[1:]), np.float32)
    planes[:, :4] = _level(np.concatenate([pairs.mean(1), strong[:, None], together[:, None]], 1))
    planes[:, 7] = few[1]

    # Under the window a lone path is nearly a Gaussian, so this is about how far away it is.
    logarithm, slope = np.log(by_delay[:, :, 1].mean(1) + 2), np.zeros((grids, delays), np.float32)
    slope[:, 1:-1] = 0.75 * (logarithm[:, 2:] - logarithm[:, :-2])
    line = np.empty((grids, 16, streams, delays), np.float32)
    line[:, :8] = _describe(by_delay, few[0], few[1])
    line[:, 8], line[:, 9] = (1.5 * _softsign(lags[:, i, None] * c) for i, c in enumerate(_PLACES))
    line[:, 10], line[:, 11] = _level(lags[:, 2, None]), line[:, 1] - line[:, 0]
    line[:, 12], line[:, 13] = _level(lags[:, 2, None] * shares[..., None]), levels[:, :, 1].mean(2)
    line[:, 14] = np.diff(lags[:, :1], prepend=lags[:, :1, :1]) > 1
    line[:, 15] = slope[:, None] / 2

    across = np.full((grids, 5, beams, streams), few[2])
    across[:, :4] = _describe(by_beam, few[2], 1).mT
    facts = np.concatenate([context, np.tile(few, (grids, 1))], 1)
    return x.reshape(-1, 4, *x.shape[3:]).copy(), planes, line, across, facts, slope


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
