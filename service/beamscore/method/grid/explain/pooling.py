"""Many symbols with the same pilots, explained again as one symbol for each of their few modes.

A tile holds only a few of them, and then only a few subcarriers. A mode is one wide tile.
"""

import numpy as np

from beamscore.method.grid.explain import posterior
from beamscore.method.grid.explain.state import Explained
from beamscore.method.grid.explain.weigh import weigh
from beamscore.method.grid.layout.pattern import Pattern, analyse
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Complex, Real, squared


def suited(found: Explained, pattern: Pattern) -> list[int]:
    """The grids that are smooth. One row cannot show that a rough one is no noise."""
    if pattern.tiling.periods == 1 or _one_row(pattern) is None:
        return []
    smooth = (found.jumps == 0) & (found.weighed.draws.unstructured < 0.5)
    return [int(i) for i in np.flatnonzero(smooth)]


@remembered
def _one_row(pattern: Pattern) -> Pattern | None:
    """None, unless there is one port and its rows are alike."""
    first = pattern.pilots[:, :1]
    if len(first) > 1 or (pattern.pilots != first).any():
        return None
    return analyse(first[..., pattern.margin : -pattern.margin], np.zeros(1, int), 1)


def pool(found: Explained, modes: Complex, pattern: Pattern) -> tuple[Explained, float]:
    """For one grid and its modes [modes, rows]. Also returns the error that is then expected."""
    row, (h, residual, *_), sent = _one_row(pattern), found.posterior, pattern.pilots[0]
    assert row is not None
    whole = residual + h[:, :, 0] * sent
    y = modes[:, None, None] @ whole  # A batch of grids, one for each mode.
    power: Real = squared(y).sum((1, 2, 3)) / (y.shape[1] * row.elements) + 1e-12
    scale = np.sqrt(power)[:, None, None, None]
    weighed = weigh(y / scale, row, row.tiling, found.weighed.noise / power)
    again = posterior.mean(y / scale, row, row.tiling, weighed)
    responses = posterior.centred(again.h, -weighed.centre, row)[:, :, 0, 0] * scale[:, 0]
    h = modes.conj().T @ responses.swapaxes(0, 1)
    pooled = found.posterior._replace(
        h=h[None, :, None], residual=whole - h * sent, absorbed=again.absorbed[:1]
    )
    error = (again.absorbed + again.disagreement / weighed.noise).sum() * row.elements
    return found._replace(posterior=pooled, tiles=np.array([float(row.tiling.number)])), float(
        error
    )
