"""Grids as weighed under some quirks."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import odds, posterior
from beamscore.method.grid.explain.odds import Odds
from beamscore.method.grid.explain.posterior import Posterior
from beamscore.method.grid.explain.quirks import Quirks
from beamscore.method.grid.explain.weigh import Weighed, weigh
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import Array, Complex, Flags, Real, squared


class Known(NamedTuple):
    """What is known of a batch beforehand."""

    noise: Real  # [grids], over the power of y, or NaN.
    noisy: list[Interference | None]  # Directions that are certain.
    jumps: tuple[int, ...] | None  # By position.
    fit: Complex | None = None  # Like y: an earlier estimate of it without noise.
    filling: bool = False  # Whether that alone stands in for the channel along noisy directions.


class Explained(NamedTuple):
    """Each field has a first axis of grids."""

    weighed: Weighed
    posterior: Posterior
    # [grids, positions]: a factor of the channel, which the posterior lacks. It is less than 1 in
    # size where the place of a step is in doubt.
    rotation: Complex
    tiles: Real  # How many there are.
    jumps: Real
    noisy: Array  # Of `Interference` or None.
    directed: Flags  # Whether there were such directions, and no channel besides.
    lost: Real  # The power per pilot that they cost, in the units of y.
    power: Real  # Of y, once they are turned down.


class State(NamedTuple):
    """Of the search on one grid."""

    y: Complex  # With its noise made white.
    quirks: Quirks
    found: Explained
    odds: Odds

    def likelihood(self, pattern: Pattern) -> float:
        """Its logarithm, against white noise of y's power. Spurs count as such noise."""
        entries: int = self.y.shape[1] * len(pattern.variant(*self.quirks[:2]).elements)
        return entries * float(self.found.posterior.likelihood[0] - np.log(self.found.power[0]))


def weighed_again(state: State, pattern: Pattern, known: Known) -> State:
    """Under its quirks."""
    clean = np.delete(state.y, state.quirks.spurs, 3)
    power = max(float(squared(clean).sum()) / max(int(np.count_nonzero(clean)), 1), 1e-12)
    known, draws = known._replace(noise=known.noise / power), state.found.weighed.draws.snr.shape[1]
    found, own = under(state.y * power**-0.5, pattern, state.quirks, known, draws)
    found.noisy[:], found.lost[:], found.power[:] = state.found.noisy, state.found.lost, power
    return state._replace(found=found, odds=own)


def unrotated(y: Complex, adopted: Quirks, sign: int = 1) -> Complex:
    if not adopted.turns:
        return y
    turned: Complex = y * np.exp(-1j * sign * np.angle(adopted.rotation)).astype(np.complex64)
    return turned


def under(
    y: Complex, pattern: Pattern, adopted: Quirks, known: Known, draws: int | None
) -> tuple[Explained, Odds]:
    tiling, y, count = pattern.variant(*adopted[:2]), unrotated(y, adopted), len(y)
    weighed = weigh(y, pattern, tiling, known.noise, draws)
    found = posterior.mean(y, pattern, tiling, weighed)
    rotation = np.empty((count, y.shape[3]), "F")
    rotation[:] = adopted.sure * adopted.rotation
    figures = tiling.number / tiling.strips, len(adopted.jumps), 0, 1
    tiles, jumps, lost, power = np.array([[figure] * count for figure in figures])
    directed = np.empty(count, object), np.zeros(count, bool)
    explained = Explained(weighed, found, rotation, tiles, jumps, *directed, lost, power)
    return explained, odds.weigh(y, found, pattern, tiling, weighed, known.jumps is not None)
