"""A random walk that is zero at given times, and its Kalman smoother, linear in the length."""

from typing import NamedTuple

import numpy as np

from beamscore.method.ndarrays import Real


class Walk(NamedTuple):
    """x[s] = kept[s]·x[s − 1] + a step of variance fresh[s], for unit steps of the free walk."""

    kept: Real
    fresh: Real


class Smoothed(NamedTuple):
    """C is the covariance of the looks: the walk's, plus that of their noise."""

    mean: Real  # [n_sym, grids, sizes, series]
    variance: Real  # [n_sym, grids, sizes, 1]
    gram: Real  # [grids, sizes, series, series]: aᵀ·C⁻¹·b for each pair of series.
    volume: Real  # [grids, sizes]: log det C, less that of the noise alone.


def pinned(pins: Real, n_sym: int) -> Walk:
    """Between two pins it is a Brownian bridge."""
    times, ends = np.arange(n_sym), np.r_[-np.inf, pins, np.inf]
    gap = pins.searchsorted(times)
    since, until = times - ends[gap], ends[gap + 1] - times
    with np.errstate(divide="ignore"):
        variance = 1 / (1 / since + 1 / until)
    kept = np.where(np.diff(gap, prepend=-1) == 0, 1 - 1 / (until + 1), 0)
    return Walk(kept, np.maximum(variance - kept**2 * np.roll(variance, 1), 0))


def smooth(walk: Walk, sizes: Real, series: Real, precision: Real) -> Smoothed:
    """Each of `series` [n_sym, grids, series] as looks at walks whose steps have these deviations.

    `precision` [n_sym, grids] is that of the looks, and zero where there is none.
    """
    (n_sym, grids, count), kept = series.shape, walk.kept.tolist()
    series, precision = series[:, :, None], precision[..., None, None]
    fresh = np.multiply.outer(walk.fresh, np.square(sizes)[:, None])
    mean = np.zeros((n_sym + 1, grids, len(sizes), count))  # The last comes before the first.
    variance = np.zeros((n_sym + 1, grids, len(sizes), 1))
    expected, doubt = np.empty_like(mean[1:]), np.empty_like(variance[1:])
    for s in range(n_sym):
        guess = expected[s] = kept[s] * mean[s - 1]
        before = doubt[s] = kept[s] ** 2 * variance[s - 1] + fresh[s]
        after = variance[s] = before / (1 + before * precision[s])
        mean[s] = guess + after * precision[s] * (series[s] - guess)

    surprise = (series - expected) * np.sqrt(precision / (1 + doubt * precision))
    gram = np.einsum("sbki,sbkj->bkij", surprise, surprise)
    gains = variance[: n_sym - 1] * walk.kept[1:, None, None, None] / (doubt[1:] + 1e-30)
    for s in range(n_sym - 2, -1, -1):  # Rauch, Tung and Striebel.
        mean[s] += gains[s] * (mean[s + 1] - expected[s + 1])
        variance[s] += gains[s] ** 2 * (variance[s + 1] - doubt[s + 1])
    return Smoothed(mean[:-1], variance[:-1], gram, np.log1p(doubt * precision).sum((0, 3)))
