"""Noise from a few directions or antennas, found in a grid's empty delays."""

import numpy as np

from beamscore.method import interference
from beamscore.method.grid import support
from beamscore.method.grid.decorrelate import Decorrelated, decorrelate
from beamscore.method.grid.noise import NARROWEST, own_share
from beamscore.method.grid.pattern import Pattern
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import Complex
from beamscore.method.stopwatch import stage

_TAIL = 0.003  # Of a channel's power: what its late echoes bring from any one direction.
_LARGE = 16  # Antennas on which an interferer can do harm, and yet leave the floor even.
_RAISED = 1.1  # A floor over the given noise, which is worth the search on any array.
NARROW = 48  # Delays in a window that gives too few samples that are far apart.
_FEWEST = 20  # Delays in a window with room for a quiet stretch.
_PRESENT = 0.4  # The least share of its power at which a neighbour's interferer is here too.
_EVEN = 1e-4  # Sidelobes of pilots whose delays have independent noise.


def find(
    y: Complex, seen: Decorrelated, pattern: Pattern, given: float | None
) -> Interference | None:
    suspect = seen.antennas >= _LARGE if given is None else seen.floor.power > _RAISED * given
    may_hide = suspect and pattern.sidelobes < _EVEN
    if seen.antennas == 1 or pattern.window < NARROWEST or not (seen.floor.ragged or may_hide):
        return None
    first = _in_quiet_delays(seen, seen, pattern)
    if first is None:
        return None
    guide = decorrelate(first.turn_down(y), pattern)  # It hid which delays are empty.
    return _in_quiet_delays(seen, guide, pattern) or first


def borrow(nearby: Interference, y: Complex, pattern: Pattern) -> Interference | None:
    """For a narrow piece of a grid: what a wider piece has shown, as far as y has its power."""
    if pattern.window > NARROW:
        return None
    along = np.square(np.abs(nearby.along(y))).sum((1, 2)) / pattern.elements
    here = nearby.only(list(along > _PRESENT * nearby.strength * nearby.floor))
    return here if here.strength.size else None


@stage("noise")
def _in_quiet_delays(
    seen: Decorrelated, guide: Decorrelated, pattern: Pattern
) -> Interference | None:
    """From the third of the delays that are quietest in `guide`."""
    close = _FEWEST <= pattern.window <= NARROW and pattern.sidelobes < _EVEN
    pick = _in_one_stretch if close else _far_apart
    samples = (pick(seen, guide, pattern) * pattern.hann_scale).reshape(seen.antennas, -1)
    found = interference.find(samples, pure=False)
    if found is None or not (found := _at_every_delay(found, seen, pattern, samples)).strength.size:
        return None
    excess = found.mean_variance - found.floor
    least = support.smooth(seen.profile.mean(0), pattern.window // 16 * 2 + 1).min()
    along = np.square(np.abs(found.along(samples))).sum(0)
    even = np.quantile(along, 0.25) > 0.08 * along.mean() and least > found.floor + excess / 7
    return found if even and excess > own_share(seen, pattern, seen.floor.power, _TAIL) else None


def _far_apart(seen: Decorrelated, guide: Decorrelated, pattern: Pattern) -> Complex:
    """So far that their noise is nearly independent."""
    broad = support.smooth(guide.profile.mean(0), min(pattern.window // 16 * 2 + 1, 17))[::4]
    quiet = 4 * np.argsort(broad)[: -(-len(broad) // 3)]
    quiet = quiet[:: -(-len(quiet) * len(seen.profile) // max(96, seen.antennas))]
    quiet = np.clip(quiet + guide.start - seen.start, 0, pattern.window - 1)
    return seen.restored.views(quiet + seen.start)[1]


def _in_one_stretch(seen: Decorrelated, guide: Decorrelated, pattern: Pattern) -> Complex:
    """Twice as many, rid of what the Hann window makes neighbours share."""
    width, half = pattern.window, pattern.window // 6
    centre = support.smooth(guide.profile.mean(0), 2 * half + 1).argmin()
    quiet = (centre + guide.start - seen.start + np.arange(-half, half + 1, 2)) % width
    lags = np.abs(np.subtract.outer(quiet, quiet))
    shared = np.select([lags == 0, lags == 2, lags == 4], [1, -2 / 3, 1 / 6])
    whitening = np.linalg.inv(np.linalg.cholesky(shared)).T.astype(np.float32)
    samples: Complex = seen.restored.views(quiet + seen.start)[1] @ whitening
    return samples


def _at_every_delay(
    found: Interference, seen: Decorrelated, pattern: Pattern, samples: Complex
) -> Interference:
    """Less the directions of the channel's own late echoes, which leave some delays quiet."""
    every = seen.restored.views(np.arange(pattern.window) + seen.start)[1] * pattern.hann_scale
    gaps = map(support.gap, np.square(np.abs(found.along(every))))
    levels = np.mean(np.square(np.abs(found.along(samples))), 1)
    return found.only([not g.rules_out(level, 1, 2) for g, level in zip(gaps, levels, strict=True)])
