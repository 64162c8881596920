"""Models for grids in format 2, which take one grid at a time and none of its context."""

import numpy as np

from beamscore.method.grid.denoise.features import Views
from beamscore.method.grid.denoise.prior import Prior
from beamscore.method.ndarrays import Array, Integer, Real


def opinion(views: Views) -> Real:
    """In place of their own: they were trained on smooth channels, and mostly on wide grids."""
    context = views.context
    tiles, unsmooth = context[:, 1], np.minimum(context[:, 2] + 4 * context[:, 3], 1)
    fixed = np.zeros((*views.shares.shape, 4), np.float32)
    fixed[..., 0] = (8 * tiles - 40 * unsmooth)[:, None]
    return fixed


def inputs(views: Views, k: Integer, sigma: Real) -> list[dict[str, Array]]:
    """For each grid. `sigma` is the schedule's."""
    _, streams, _, _, delays = views.power.shape
    by_angle = zip(np.sqrt(views.power), views.angles, strict=True)
    panels = [own.reshape(streams, 2, -1, angles, delays) for own, angles in by_angle]
    each = zip(panels, k[:, None], views.lags, strict=True)
    return [{"x": x * np.float32(sigma[at[0]]), "k": at, "lag": lag[:2]} for x, at, lag in each]


def prior(views: Views, outputs: list[list[Real]]) -> Prior:
    """From each grid's outputs. Their paths are on the delays."""
    variance, error = map(np.stack, zip(*outputs, strict=True))
    return Prior(variance, np.zeros_like(views.lags[:, 0]), error, opinion(views))
