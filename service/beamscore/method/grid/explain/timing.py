"""The belief in each profile's onset, once the strongest delay and the empty ones are known."""

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import Family
from beamscore.method.ndarrays import Flags, Real, softmax

REACHED = 0.8  # The share of a crowded window that a profile must span.


def described(family: Family) -> Real:
    """[6, timings]: each one's onset, head, length, lead, range of onsets, and belief."""
    head, length, _, lead = family.table[family.owner].T
    cells = head / np.bincount(family.owner)[family.owner]
    return np.array([family.onsets, head, length, lead, cells, family.belief[family.owner]])


def belief(timings: Real, centre: Real, blur: Real) -> Real:
    """[grids, timings]. They stand for all that `centre` might have been. The last has no onset."""
    onset, head, _, _, cells, in_profile = timings
    cells = cells * np.maximum(2.5 * blur[:, None] / head, 1)
    odds: Real = np.log(priors.timing(centre[:, None] + onset, head) * cells) + in_profile
    odds -= softmax(odds[:, :-1])[1][:, None]
    odds[:, -1] = in_profile[-1]
    return odds


def crossing(
    timings: Real, gap: Real, crowded: Flags, window: float, width: int, staggered: bool
) -> Flags:
    """The timings that put paths on the wrong side of the window's end, which is in the gap.

    If that is all but the last, as when paths fill the window, the likelihood alone decides.
    """
    (last, first), begin, slack = gap.T[..., None], timings[0] - timings[3], 0.5 / width
    end = begin + timings[2]
    # Tiles take a path just across a narrow gap for an early one, unless a profile reaches it.
    short = (begin < last) | (end < first + REACHED * window)
    barred: Flags = np.where(crowded[:, None], short, begin < last - slack)
    barred |= end > first + window + slack
    if staggered:  # A path that is left out would pass for another's motion.
        latest = np.minimum(last + window, first + REACHED * window)
        barred |= (begin > first + slack) | (end < latest - slack)
    barred[:, -1] = False
    barred[barred[:, :-1].all(1)] = False
    return barred
