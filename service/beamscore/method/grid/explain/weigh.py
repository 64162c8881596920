"""A grid's smooth explanations, drawn under the noise that stands once the grid has been seen."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import draws, noise, priors
from beamscore.method.grid.explain.draws import Draws
from beamscore.method.grid.explain.overview import overview, plan
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.ndarrays import Complex, Flags, Real

_MOST_DRAWS, _LOOKS_DRAWN = 12, 48  # With more looks, fewer explanations stay likely.


class Weighed(NamedTuple):
    """Each field has a first axis of grids. Variances are over the mean power of y."""

    centre: Real  # As in `Overview`, like the next four.
    gap: Real
    contested: Real
    crowded: Flags
    spread: Real
    draws: Draws
    doubt: Real  # As in `Shown`, like the next.
    presence: Real
    overruled: Flags  # As in `Level`, like the rest.
    noise: Real
    observed: Real
    quietest: Real

    def modes(self, pattern: Pattern) -> Real:
        """About how many the tiles allow a channel over time."""
        allowed = pattern.tiling.periods + 2 * pattern.span * self.spread
        return np.minimum(allowed, len(pattern.symbols))


def weigh(
    y: Complex, pattern: Pattern, tiling: Tiling, given: Real, count: int | None = None
) -> Weighed:
    """For y [grids, antennas, rows, positions]. `given` is NaN where the noise is not."""
    antennas = y.shape[1]
    planned = plan(pattern, tiling, antennas)
    seen, key = overview(y, given, planned), (tiling, pattern.window, planned.staggered, antennas)
    tables = [draws.table(*key, own) for own in seen.spread.tolist()]
    count = count or min(max(_LOOKS_DRAWN // (antennas * tiling.number), 1), _MOST_DRAWS)
    drawn, shown = draws.draw(seen, given, tables, count)

    figures = zip(*[field.tolist() for field in shown], strict=True)
    levels = map(noise.level, given.tolist(), seen.quiet.tolist(), figures)
    settled, revised, overruled, *variances = zip(*levels, strict=True)
    if any(revised):
        drawn = draws.draw(seen, np.array(settled), tables, count).draws
    band = seen.centre, seen.gap, seen.contested, seen.crowded, seen.spread
    return Weighed(
        *band, drawn, shown.doubt, shown.presence, *map(np.array, (overruled, *variances))
    )


def outlined(weighed: Weighed, pattern: Pattern, tiling: Tiling) -> Weighed:
    """With each grid's outline as its one draw, cut down to a third of the window."""
    family = priors.family(pattern.window, tiling.width)
    timing, snr = np.divmod(weighed.draws.outline[:, None], len(priors.SNRS))
    short = 3 * family.table[family.owner, 1] < pattern.window
    timing = np.where(short[timing], timing, short.argmax() + 1)
    profile = family.owner[timing]
    one = weighed.draws._replace(
        profile=profile,
        profiles=family.table[profile],
        onset=family.onsets[timing],
        snr=priors.SNRS[snr],
        outline=(timing * len(priors.SNRS) + snr)[:, 0],
    )
    return weighed._replace(draws=one)
