"""Where the delays that the pilots tell apart begin, in steps from the strongest."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain.weigh import Weighed
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.ndarrays import Flags, Integer

_EARLY = 0.25  # The share of a window's spare delays that precede the onset.
_SKIRT = 6  # Delays before a path that it takes to describe it.


class Windows(NamedTuple):
    """Each field is [grids]."""

    start: Integer  # Of the pattern's window.
    late: Integer  # The same, counted from the shorter one that staggered pilots give each moment.
    fits: Flags  # Whether the channel lies within that, so that only its ghosts show beyond.


def place(weighed: Weighed, pattern: Pattern) -> Windows:
    fields = weighed.draws.begin, weighed.draws.length, weighed.centre, *weighed.gap.T
    each = [_place(pattern, *own) for own in zip(*[a.tolist() for a in fields], strict=True)]
    return Windows(*map(np.array, zip(*each, strict=True)))


def _place(
    pattern: Pattern, onset: float, length: float, centre: float, last: float, first: float
) -> tuple[int, int, bool]:
    """Shortly before the explanations' onset, or before delay zero if there is room for both."""
    n_fft, shorter = pattern.n_fft, pattern.moments.window
    spare, room = max(pattern.window - length, 0), min((first - last) / 2, 3 / n_fft)
    early = min(_EARLY * spare + max(centre + onset, 0), spare)
    start = round(min(max(onset - early, last + room), first - room) * n_fft)
    # The whole band shows where the paths begin and end more sharply than tiles do.
    begin, span = (onset, length) if math.isinf(first) else (first, last + pattern.window - first)
    lead = max(_EARLY * (shorter - span), min(_SKIRT / n_fft, _EARLY * shorter))
    return start, start - round((begin - lead) * n_fft), max(span, length) < shorter
