"""The belief in each profile's onset, once the strongest delay and the empty ones are known."""

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import Family
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Flags, Real, softmax


def described(family: Family) -> Real:
    """[6, timings]: each one's onset, head, length, lead, range of onsets, and belief."""
    head, length, _, lead = family.table[family.owner].T
    cells = head / np.bincount(family.owner)[family.owner]
    return np.array([family.onsets, head, length, lead, cells, family.belief[family.owner]])


@compiled
def timed_belief(timings: Real, centre: Real, blur: Real, prefix: float) -> Real:
    """[grids, timings]. They stand for all that `centre` might have been. The last has no onset."""
    onset, head, _, _, cells, in_profile = timings
    cells = cells * np.maximum(2.5 * blur[:, None] / head, 1)
    belief: Real = np.log(priors.timing(centre[:, None] + onset, head, prefix) * cells) + in_profile
    belief -= softmax(belief[:, :-1])[1][:, None]
    belief[:, -1] = in_profile[-1]
    return belief


def crossing(timings: Real, gap: Real, crowded: Flags, window: float, width: int) -> Flags:
    """The timings that put paths on the wrong side of the window's end, which is in the gap."""
    limits, slack = [], 0.5 / width
    for (last, first), narrow in zip(gap.tolist(), crowded.tolist(), strict=True):
        # Tiles take a path just across a narrow gap for an early one, unless a profile reaches it.
        earliest = (last, first + 0.8 * window) if narrow else (last - slack, -np.inf)
        limits.append((*earliest, first + window + slack))
    return outside(timings, np.array(limits))


@compiled
def outside(timings: Real, limits: Real) -> Flags:
    """Those that begin before a grid's first limit, or end before its second or after its third.

    If that is all but the last, as when paths fill the window, the likelihood alone decides.
    """
    begin, (first_begin, first_end, last_end) = timings[0] - timings[3], limits.T[..., None]
    end = begin + timings[2]
    barred: Flags = (begin < first_begin) | (end < first_end) | (end > last_end)
    barred[:, -1] = False
    barred[barred[:, :-1].all(1)] = False
    return barred
