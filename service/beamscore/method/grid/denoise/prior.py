"""A prior on the paths, from the network's outputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.denoise.features import Features, Views
from beamscore.method.grid.denoise.taps import FURTHEST
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Integer, Real
from beamscore.method.parts import each

_MOST_BINS = 1 << 18  # Of a grid in one pass of the network: this bounds its memory.
_OVERLAP = 16


class Prior(NamedTuple):
    """Over noise of variance 1."""

    variance: Real  # [grids, beams, streams, delays]: of each path.
    shift: Real  # [grids, delays]: how far it lies from its delay.
    error: Real  # [grids, streams]: of the posterior mean, over all beams.
    opinion: Real  # [grids, streams, 4]: see `blend.weigh_correction`.


class Logits(NamedTuple):
    """The graph's outputs, filled up as `Features` are. Two channels are a pair's two delays."""

    by_pixel: Real  # [grids · streams, 3, beams, pairs]: two gains, and an error.
    by_delay: Real  # [grids, streams, 8, 1, pairs]: two each of gain, lean, pull and push.
    by_beam: Real  # [grids, 1, beams, streams]: a gain.
    by_stream: Real  # [grids · streams, 6, 1, 1]: three terms each of the odds and of the doubt.


Network = Callable[[Views, Integer], Prior]


@compiled
def prior_of(logits: Logits, given: Features, beams: int) -> Prior:
    """The variance is a learned multiple, and a learned power, of the windowed power."""
    (grids, delays), pairs = given.slope.shape, given.slope.shape[1] // 2
    pixels, levels = (
        values.reshape(grids, -1, *values.shape[1:])[..., :beams, :pairs]
        for values in (logits.by_pixel, given.x)
    )
    by_delay, lean, pull, push = np.split(logits.by_delay[..., :pairs], 4, 2)
    by_beam = logits.by_beam[:, :, :beams].transpose(0, 3, 1, 2)[..., None]
    logarithm = 3 * (pixels[:, :, :2] + by_delay + by_beam) - 1.5 + levels[:, :, 2:] * (2.5 + lean)
    variance = np.exp(logarithm.clip(-10, 24)).transpose(0, 3, 1, 4, 2)
    error = 2 * (1 + np.tanh(1.5 * pixels[:, :, 2] - 1.5)).sum((2, 3)) + 1e-4
    pull, push = (move.mean(1)[:, :, 0].mT.reshape(grids, delays) for move in (pull, push))
    shift = FURTHEST * np.tanh((pull + 0.35) * given.slope + push / 2)
    terms = logits.by_stream.reshape(grids, -1, 2, 3)
    opinion = terms[..., :2] * np.array([[5, 1], [1, 0.5]], np.float32)
    opinion[..., 0] += terms[..., 2] * np.log(error / beams)[..., None] * [5 / 3, 1 / 3]
    variance = np.ascontiguousarray(variance).reshape(grids, beams, -1, delays)
    return Prior(variance, shift, error, opinion.reshape(grids, -1, 4))


def in_stretches(network: Network, views: Views, k: Integer) -> Prior:
    """From overlapping stretches of delay, if there are very many."""
    delays = views.lags.shape[2]
    count = min(-(-views.power.size // len(k) // _MOST_BINS), -(-delays // (2 * _OVERLAP)))
    if count == 1:
        return network(views, k)
    size = -(-delays // (4 * count)) * 4

    def stretch(first: int) -> Prior:
        start = max(first - _OVERLAP, 0)
        some = np.s_[..., start : first + size + _OVERLAP]
        own = np.s_[..., first - start : first - start + size]
        near = views._replace(power=views.power[some].copy(), lags=views.lags[some].copy())
        variance, shift, error, opinion = network(near, k)
        return Prior(variance[own], shift[own], error * (shift[own].size / shift.size), opinion)

    variances, shifts, errors, opinions = zip(*each(stretch, range(0, delays, size)), strict=True)
    joined = np.concatenate(variances, 3), np.concatenate(shifts, 1)
    return Prior(*joined, np.sum(errors, 0), np.mean(opinions, 0))
