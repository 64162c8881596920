"""What is settled of a grid before its delays are weighed: their centre, a gap, and the motion."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import looks, spreads, survey
from beamscore.method.grid.explain.looks import Looks, Paths
from beamscore.method.grid.explain.spreads import Spreads
from beamscore.method.grid.explain.survey import Band
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiles, Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Flags, Real

_RESOLVED = 2  # The narrowest gap in delay that a tile shows, over its width.


class Overview(NamedTuple):
    """Each field has a first axis of grids."""

    looks: list[Looks]  # For each kind that is weighed.
    centre: Real  # The strongest delay.
    blur: Real  # How far off that may be.
    quiet: Real  # As in `Survey`, like the next two.
    gap: Real  # From `centre`.
    contested: Real
    crowded: Flags  # Whether the gap is narrower than a tile resolves.
    spread: Real  # Doppler's.


class Plan(NamedTuple):
    """What the pilots and the count of antennas fix."""

    weighed: list[Tiles]
    stride: int
    window: float
    resolved: float
    paths: Paths
    band: Band | None  # If it is more than one tile.
    spreads: Spreads | None
    # Tiles then take a path for another's motion, unless profiles span all that the band shows.
    staggered: bool


@remembered
def plan(pattern: Pattern, tiling: Tiling, antennas: int) -> Plan:
    return Plan(
        tiling.weighed,
        looks.stride_for(tiling, antennas),
        pattern.window,
        _RESOLVED / tiling.width,
        looks.paths(tiling, pattern.window, antennas),
        survey.band(pattern, antennas) if tiling.wide else None,
        spreads.table(pattern, tiling, antennas),
        pattern.staggered and tiling.wide,
    )


@compiled
def overview(y: Complex, given: Real, plan: Plan) -> Overview:
    """For y [grids, antennas, rows, positions]. `given` is NaN where the noise is not."""
    found = [looks.gather(y, tiles, plan.stride) for tiles in plan.weighed]
    centre, blur = looks.strongest(found, plan.paths)
    quiet, gap, contested = survey.survey(y, plan.band) if plan.band else survey.nothing(len(y))
    if plan.band:
        centre = gap.mean(1) + (centre - gap.mean(1)) % plan.window
    spread: Real = np.zeros(len(y))
    if plan.spreads:
        span, middle = np.zeros(len(y)), centre
        if plan.staggered:
            span = gap[:, 0] + plan.window - gap[:, 1]
            span, middle = span - plan.resolved / 4, gap[:, 1] + spreads.PEAK * span
        spread = spreads.median(found, middle, span, given, plan.spreads)
    crowded = gap[:, 1] - gap[:, 0] < plan.resolved
    return Overview(found, centre, blur, quiet, gap - centre[:, None], contested, crowded, spread)
