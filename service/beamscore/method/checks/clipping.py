"""Whether a converter saturated."""

import numpy as np

from beamscore.method.ndarrays import Complex, Real


def clipped_shares(y: Complex) -> list[float]:
    """Of each item: the share of real and imaginary parts at the largest value, if there are more
    than at any other."""
    parts = np.abs(np.ascontiguousarray(y).reshape(len(y), -1).view(y.real.dtype))
    ties = np.add.reduce(parts == np.maximum.reduce(parts, 1, keepdims=True), 1).tolist()
    return [_share(parts[i], count) if count >= 4 else 0.0 for i, count in enumerate(ties)]


def _share(parts: Real, at_top: int) -> float:
    below = parts[(parts < parts.max()) & (parts > 0)]
    counts = np.unique(below, return_counts=True)[1]
    # A noise-free or coarse signal has only a few values, and ties among them.
    if len(counts) < 24 or at_top <= 2 * np.median(counts[-8:]) + 2:
        return 0.0
    return float(at_top / (at_top + len(below)))
