"""What the whole band shows and a tile cannot resolve: which delays are empty.

Empty delays bound the noise, and say where the window ends. Pilots cannot tell a path from one a
window later, so that rests on belief alone: channels begin near zero, and are strongest early.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Complex, Integer, Real, squared

CHANCE = 3.5  # Deviations by which the least of many estimates may be low.
LUCK = 0.4  # The share of that by which it is low as a rule.
DELAYS_PER_LOOK = 3.9  # Of a windowed spectrum, which vary as one independent power does.
_ANTENNAS, _PORTS = 8, 4
_SPANS = np.array([3, 9, 27])
_CLUSTERS = 3.0  # So many independent delays are taken to stand behind a channel's mean delay.
_RIVAL = 1.1  # Log-odds within which another gap has a quarter of the weight.
_FAINT = 0.05  # Of the strongest amplitude: what is weaker does not move the window.


class Survey(NamedTuple):
    """Each field has a first axis of grids."""

    quietest: Real  # [grids, spans]: the power of the quietest stretch of each span.
    looks: Real  # Likewise: the independent powers in it, on one antenna.
    antennas: Real
    gap: Real  # [grids, 2]: the last path, a window early, and the first path.
    contested: Real  # The share of the power that a likely rival to that gap puts a window away.

    def bound(self, independent: bool) -> tuple[Real, Real]:
        """The noise that they show, and the most that it could be. An interferer is one look."""
        looks = self.looks * (self.antennas[:, None] if independent else 1)
        most = self.quietest * margin(looks)
        best = np.arange(len(most)), most.argmin(1)
        return self.quietest[best] * margin(looks[best]) ** LUCK, most[best]


def margin(looks: Real) -> Real:
    """How far a mean of so many powers may be below their variance, after Wilson and Hilferty."""
    root: Real = np.maximum(1 - 1 / (9 * looks) - CHANCE / (3 * np.sqrt(looks)), 1e-3)
    return root**-3


def nothing(grids: int) -> Survey:
    ones = np.ones((grids, 1))
    return Survey(ones * np.inf, ones, ones[:, 0], ones * [-np.inf, np.inf], np.zeros(grids))


@remembered
def _filters(pattern: Pattern) -> tuple[Complex, Integer]:
    """Matched to a still path under a Hann window, and the delays of one window round zero."""
    taper = np.square(np.cos(np.pi * pattern.positions / (pattern.weights.sum() + 1)))
    matched = pattern.pilots[:: -(-len(pattern.pilots) // _PORTS)].conj() * taper
    matched *= (pattern.n_fft / squared(matched).sum((1, 2), keepdims=True)) ** 0.5
    delays = np.arange(pattern.delays) - pattern.delays // 2
    return matched.astype(np.complex64), delays % pattern.n_fft


def survey(y: Complex, pattern: Pattern) -> Survey:
    """For y [grids, antennas, rows, positions]."""
    matched, delays = _filters(pattern)
    y = y[:, :: -(-y.shape[1] // _ANTENNAS), None]
    band = y[..., 0, :] * matched[:, 0] if y.shape[3] == 1 else (y * matched).sum(3)
    spectrum = np.fft.ifft(band, pattern.n_fft, norm="ortho").take(delays, 3)
    (grids, antennas, ports, width), every = spectrum.shape, np.arange(len(delays))
    power = squared(spectrum).sum((1, 2), float) / (antennas * ports) + 1e-12

    sums = np.concatenate([power[:, -1:], power, power], 1).cumsum(1)
    spans = np.minimum(_SPANS, width)
    stretches = (sums.take(every + spans[:, None], 1) - sums[:, None, :width]) / spans[:, None]
    looks = np.zeros((grids, 1)) + ports * (spans + 1.5) / DELAYS_PER_LOOK

    floor = np.partition(stretches[:, 0], width // 4)[:, width // 4, None]
    weight = np.sqrt(np.maximum(power / floor - (1 + 3 / (antennas * ports) ** 0.5) ** 2, 0))
    held = weight > _FAINT * weight.max(1, keepdims=True)
    held[:, width // 2] |= ~held.any(1)
    weight = (weight**1.5 + 1e-6) * held  # Between amplitude and power.
    # For a cut before each delay: the next path, and the mean delay if the rest comes later.
    places = np.where(np.concatenate([held, held], 1), np.arange(2 * width), 2 * width)
    first = np.minimum.accumulate(places[:, ::-1], 1)[:, : width - 1 : -1]
    before = weight.cumsum(1) - weight
    mean = (weight @ every)[:, None] + width * before
    lateness = mean / weight.sum(1, keepdims=True) - first
    cost = _CLUSTERS * np.log(lateness + 3) + _CLUSTERS * held
    onsets = (first % width - width // 2) / pattern.n_fft
    cost -= np.log(priors.timing(onsets, (3 * lateness + 8) / pattern.n_fft))
    cost += np.log(power + floor) / 8  # The quietest place in a gap, if all else is equal.
    places = np.where(np.concatenate([held, held], 1), np.arange(-width, width), -width)
    last = np.maximum.accumulate(places, 1)[:, width - 1 : -1]
    cost -= priors.lasting((last + width - first) / pattern.n_fft) / 2
    cut = np.arange(grids), cost.argmin(1)
    gap = np.stack([last[cut], first[cut]], 1) - (first[cut] // width * width)[:, None]
    gap = (gap - width // 2) / pattern.n_fft

    rivals = np.where(held & ~np.roll(held, 1, 1), cost, np.inf)
    own = np.arange(grids), first[cut] % width
    behind = rivals - rivals[own][:, None].clip(max=1e30)
    shares = (power * held).cumsum(1) - power * held
    moved = np.abs(shares - shares[own][:, None]) / (power * held).sum(1, keepdims=True)
    contested = (np.minimum(moved, 1 - moved) * (behind < _RIVAL) * held).max(1)
    return Survey(stretches.min(2), looks, np.full(grids, antennas), gap, contested)
