"""The subcarriers that a port's pilots speak for, from flags that say where it sends."""

import numpy as np

from beamscore.method.ndarrays import Flags, Integer, Real


def usual_gap(sends: Flags) -> int:
    gaps = np.diff(np.flatnonzero(sends))
    return int(np.sort(gaps)[9 * (len(gaps) - 1) // 10]) if len(gaps) else 1


def combs(sends: Flags) -> list[Flags]:
    """The distinct rows of [..., n_sc] that are a comb, or pairs on one, perhaps with a hole."""
    rows = {row.tobytes(): row for row in sends.reshape(-1, sends.shape[-1])}.values()
    return [row for row in rows if _is_regular(np.diff(np.flatnonzero(row)))]


def _is_regular(gaps: Integer) -> bool:
    return len(gaps) >= 5 and len(set(gaps.tolist())) <= min(3, len(gaps) // 2)


def spanned(sends: Flags) -> Flags:
    """The pilots and the usual gaps between them, without the holes in the band."""
    used, inside = np.flatnonzero(sends), sends.copy()
    gaps = np.diff(used)
    inside[used[0] : used[-1]] |= np.repeat(gaps <= max(3 * usual_gap(sends), 12), gaps)
    return inside


def covered(sends: Flags) -> Flags:
    """As `spanned`, and up to one gap beyond either end."""
    used, usual, inside = np.flatnonzero(sends), usual_gap(sends), spanned(sends)
    inside[max(used[0] - usual + 1, 0) : used[0]] = inside[used[-1] : used[-1] + usual] = True
    return inside


def distance(flags: Flags) -> Real:
    """From each subcarrier to the nearest one that is flagged."""
    index = np.arange(len(flags), dtype=float)
    before = np.maximum.accumulate(np.where(flags, index, -np.inf))
    after = np.minimum.accumulate(np.where(flags, index, np.inf)[::-1])[::-1]
    nearest: Real = np.minimum(index - before, after - index)
    return nearest


def bursts(symbols: Integer) -> list[Integer]:
    """The runs of neighbouring symbols."""
    return np.split(symbols, 1 + np.flatnonzero(np.diff(symbols) > 1))
