"""What the panels share."""

import numpy as np
from matplotlib.axes import Axes

from beamscore.method.ndarrays import TINY, Array, Real

OURS, MEASURED, TRUE, HEAT = "#c0264b", "#2f6fb0", "black", "inferno"


def decibels(power: Array | float) -> Real:
    levels: Real = 10 * np.log10(np.asarray(power, float) + TINY)
    return levels


def power(values: Array) -> Real:
    """In double precision, in which the square of any gain that we accept fits."""
    squares: Real = np.abs(values).astype(float) ** 2
    return squares


def key(axes: Axes) -> None:
    """A legend under the axes, where it hides nothing."""
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.2),
        ncols=4,
        frameon=False,
        fontsize="small",
        columnspacing=1,
    )
