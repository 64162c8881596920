"""Whether a converter saturated."""

import numpy as np

from beamscore.method.ndarrays import Complex


def clipped_share(y: Complex) -> float:
    """The share of real and imaginary parts at the largest value, if more than at any other."""
    parts = np.abs(y.ravel().view(y.real.dtype))
    top = parts.max()
    at_top = np.count_nonzero(parts == top)
    if at_top < 4:
        return 0.0
    below = parts[(parts < top) & (parts > 0)]
    counts = np.unique(below, return_counts=True)[1]
    # A noise-free or coarse signal has only a few values, and ties among them.
    if len(counts) < 24 or at_top <= 2 * np.median(counts[-8:]) + 2:
        return 0.0
    return float(at_top / (at_top + len(below)))
