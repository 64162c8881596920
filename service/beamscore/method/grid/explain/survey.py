"""What the whole band shows and a tile cannot resolve: which delays are empty.

Empty delays bound the noise, and say where the window ends. Pilots cannot tell a path from one a
window later, so that rests on belief alone: channels begin near zero, and are strongest early.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.ndarrays import Complex, Integer, Real, squared

CHANCE = 3.5  # Deviations by which the least of many estimates may be low.
LUCK = 0.4  # The share of that by which it is low as a rule.
DELAYS_PER_LOOK = 3.9  # Of a windowed spectrum, which vary as one independent power does.
_ANTENNAS, _PORTS = 8, 4
_SPANS = 3 ** np.arange(1, 6)
CLUSTERS = 3.0  # So many independent delays are taken to stand behind a channel's mean delay.
RIVAL = 1.1  # Log-odds within which another gap has a quarter of the weight.
FAINT = 0.05  # Of the strongest amplitude: what is weaker does not move the window.


class Survey(NamedTuple):
    """Each field has a first axis of grids."""

    # [grids, 4]: the noise that the quietest delays show, and the most that it could be. First if
    # it may be an interferer, which is one look, and then if each antenna has its own.
    quiet: Real
    gap: Real  # [grids, 2]: the last path, a window early, and the first path.
    contested: Real  # The share of the power that a likely rival to that gap puts a window away.


def margin(looks: Real, chance: Real | float = CHANCE) -> Real:
    """How far a mean of so many powers may be below their variance, after Wilson and Hilferty."""
    root: Real = np.maximum(1 - 1 / (9 * looks) - chance / (3 * np.sqrt(looks)), 1e-3)
    return root**-3


def nothing(grids: int) -> Survey:
    endless = np.array([[-np.inf, np.inf]] * grids)
    return Survey(np.full((grids, 4), np.inf), endless, np.zeros(grids))


class Band(NamedTuple):
    step: int  # One antenna in so many counts.
    n_fft: int
    delays: int
    image: int  # How far from a moving path staggered pilots show a weaker ghost of it.
    matched: Complex  # To a still path under a Hann window.
    spans: Integer
    chance: float  # The power that noise may reach, over the floor.
    most: Real  # [2, spans]: from the quietest stretch to the most that the noise could be.
    usual: Real  # And from that to what it is as a rule.


def band(pattern: Pattern, antennas: int) -> Band:
    step = -(-antennas // _ANTENNAS)
    antennas = -(-antennas // step)
    taper = np.square(np.cos(np.pi * pattern.positions / (pattern.weights.sum() + 1)))
    matched = pattern.pilots[:: -(-len(pattern.pilots) // _PORTS)].conj() * taper
    matched = (matched * squared(matched).sum((1, 2), keepdims=True) ** -0.5).astype("F", "C")
    spans, chance = np.minimum(_SPANS, pattern.delays), 1 + 3 / (antennas * len(matched)) ** 0.5
    looks = np.outer([1, antennas], len(matched) * (spans + 1.5) / DELAYS_PER_LOOK)
    most = margin(looks, np.maximum(1 + np.sqrt(2 * np.log(pattern.delays / spans)), CHANCE))
    image = round(pattern.moments.window * pattern.n_fft) if pattern.staggered else pattern.delays
    sizes = step, pattern.n_fft, pattern.delays, image
    return Band(*sizes, matched, spans, chance**2, most, most ** (LUCK - 1))


def survey(y: Complex, table: Band) -> Survey:
    """For y [grids, antennas, rows, positions]."""
    step, n_fft, delays, image, matched, spans, chance, most, usual = table
    # NumPy's FFT stays in single precision, and is five times quicker, only with a norm.
    spectrum = np.fft.ifft((y[:, ::step, None] * matched).sum(3), n_fft, norm="ortho")
    power = squared(spectrum.take(np.arange(delays) - delays // 2, 3)).mean((1, 2))
    quietest, gap, contested = _gaps(power * np.float32(n_fft), spans, n_fft, chance, image)
    bounds = quietest[:, None] * most
    least = bounds.min(2)
    quiet = np.stack([least * usual[[0, 1], bounds.argmin(2)], least], 2)
    return Survey(quiet.reshape(-1, 4), gap, contested)


def _gaps(
    power: Real, spans: Integer, n_fft: int, chance: float, image: int
) -> tuple[Real, Real, Real]:
    """The mean power of the quietest stretch of each span, and the last two fields of `Survey`."""
    (grids, width), every, power = power.shape, np.arange(power.shape[1]), power + np.float64(1e-12)
    sums = np.concatenate([power[:, -1:], power, power], 1).cumsum(1)
    stretches = (sums.take(every + spans[:, None], 1) - sums[:, None, :width]) / spans[:, None]
    floor = np.partition(stretches[:, 0], width // 4)[:, width // 4, None]
    weight = np.sqrt(np.maximum(power / floor - chance, 0))
    for lag in range(image, width - image // 2, image):
        weight *= power >= np.roll(power, lag, 1)
    held = weight > FAINT * weight.max(1, keepdims=True)
    held[:, width // 2] |= ~held.any(1)
    weight = (weight**1.5 + 1e-6) * held  # Between amplitude and power.
    # For a cut before each delay: the next path, and the mean delay if the rest comes later.
    places = np.where(np.concatenate([held, held], 1), np.arange(2 * width), 2 * width)
    first = np.minimum.accumulate(places[:, ::-1], 1)[:, : width - 1 : -1]
    before = weight.cumsum(1) - weight
    mean = (weight @ every)[:, None] + width * before
    lateness = mean / weight.sum(1, keepdims=True) - first
    cost = CLUSTERS * (np.log(lateness + 3) + held)
    onsets = (first % width - width // 2) / n_fft
    cost -= np.log(priors.timing(onsets, (3 * lateness + 8) / n_fft)) + priors.lasting(onsets)
    cost += np.log(power + floor) / 8  # The quietest place in a gap, if all else is equal.
    places = np.where(np.concatenate([held, held], 1), np.arange(-width, width), -width)
    last = np.maximum.accumulate(places, 1)[:, width - 1 : -1]
    cost -= priors.lasting((last + width - first) / n_fft) / 2
    cut = np.arange(grids), cost.argmin(1)
    gap = np.stack([last[cut], first[cut]], 1) - (first[cut] // width * width)[:, None]

    rivals = np.where(held & ~np.roll(held, 1, 1), cost, np.inf)
    own = np.arange(grids), first[cut] % width
    behind = rivals - rivals[own][:, None].clip(max=1e30)
    shares = (power * held).cumsum(1) - power * held
    moved = np.abs(shares - shares[own][:, None]) / (power * held).sum(1, keepdims=True)
    contested = (np.minimum(moved, 1 - moved) * (behind < RIVAL) * held).max(1)
    return stretches.min(2), (gap - width // 2) / n_fft, contested
