"""The network's responses [grids, antennas, streams, places] beside the explanations' mean.

That is h [grids, antennas, ports, rows, positions], and `modes` take its rows to the streams.
"""

import numpy as np

from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Real, squared


def modes_of(seen: Seen, pattern: Pattern) -> Complex:
    """[grids, ports, modes, rows], which also bring h to the units of the responses."""
    scale = np.sqrt(pattern.energy / seen.explained.weighed.noise[:, None, None], dtype=np.float32)
    modes: Complex = seen.motion.modes[:, :, : seen.motion.kept[0]] * scale[:, :, None]
    return np.ascontiguousarray(modes)


def mean_by_stream(h: Complex, modes: Complex) -> Complex:
    return (modes[:, None] @ h).reshape(*h.shape[:2], -1, h.shape[4])


@compiled
def distances(responses: Complex, h: Complex, modes: Complex, weights: Real) -> Real:
    """[grids, streams]: their mean squared distance, with these weights of the positions."""
    apart: Real = squared(mean_by_stream(h, modes) - responses[..., : len(weights)]) @ weights
    mean: Real = apart.mean(1)
    return mean


@compiled
def move_to_mean(
    responses: Complex, h: Complex, modes: Complex, weights: Real, trust: Real
) -> Real:
    """Each stream's responses, in place, as far as they lack trust. Returns their power."""
    band = responses[..., : len(weights)]
    band += (1 - trust)[:, None, :, None] * (mean_by_stream(h, modes) - band)
    power: Real = (squared(band) @ weights).mean(1)
    return power
