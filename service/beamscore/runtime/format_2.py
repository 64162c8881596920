"""Models for grids in format 2, which take one grid at a time and none of its context."""

from collections.abc import Callable

import numpy as np

from beamscore.method.ndarrays import Array, Integer, Real


def opinion(context: Real) -> Real:
    """In place of their own: they were trained on smooth channels, and mostly on wide grids."""
    tiles, unsmooth = context[:, 1], np.minimum(context[:, 2] + 4 * context[:, 3], 1)
    fixed = np.zeros((len(context), 4), np.float32)
    fixed[:, 0] = 8 * tiles - 40 * unsmooth
    return fixed


def prior(
    run: Callable[[dict[str, Array]], list[Real]], x: Real, k: Integer, lag: Real, context: Real
) -> tuple[Real, Real, Real]:
    each = [run({"x": x[i], "k": k[i : i + 1], "lag": lag[i, :2]}) for i in range(len(x))]
    variance, error = map(np.stack, zip(*each, strict=True))
    return variance, error, opinion(context)
