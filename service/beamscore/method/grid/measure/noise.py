"""The covariance of noise and interference across the antennas, from what the estimate leaves."""

import numpy as np

from beamscore.method.ndarrays import TINY, Complex, Real

_CONDITION = 1e6  # So that it stays positive definite in single precision.


def covariance(residual: Complex, noise: Real, error: Real) -> Complex:
    """For y less the estimate at the pilots, [grids, n_rx, elements].

    `noise` [grids, n_rx] is each antenna's variance without interference. `error` [grids] is the
    estimate's own there, and bounds the noise that it took for channel.
    """
    level = noise.mean(1, keepdims=True) + TINY
    scale = np.sqrt((noise + TINY) / level)[..., None]
    white, count = residual.astype(complex) / scale, residual.shape[2]
    values, vectors = np.linalg.eigh(white @ white.conj().mT / count)
    values = _pooled(np.maximum(values, 0), count)
    values += np.clip(level - values[:, :1], 0, error[:, None])
    values = np.maximum(values, values[:, -1:] / _CONDITION + TINY)
    root = scale * vectors * np.sqrt(values)[:, None]
    found = root @ root.conj().mT
    hermitian: Complex = (found + found.conj().mT) / 2
    return hermitian


def _pooled(values: Real, count: int) -> Real:
    """Rising eigenvalues, with the mean for all that could be one's scatter in `count` samples.

    White noise in n directions reaches Marchenko and Pastur's edge, (1 + √(n / count))².
    """
    n = np.arange(1, values.shape[1] + 1)
    means = values.cumsum(1) / n
    inside = values <= means * np.square(1 + np.sqrt(n / count))
    last = (inside * n).argmax(1, keepdims=True)
    return np.where(n <= last + 1, np.take_along_axis(means, last, 1), values)
