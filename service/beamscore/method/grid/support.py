"""Where the channel is in delay: the window that it lies in, and the delays that hold power.

A *profile* is the power of the Hann-windowed spectrum, [streams, delays], averaged over the
antennas. Noise alone gives its variance.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.pattern import Pattern
from beamscore.method.ndarrays import Integer, Real
from beamscore.method.quiet import quiet_mean

DELAYS_PER_LOOK = 3.9  # Of a profile, which vary as one independent power does.
_FEWEST_LOOKS = 12
_LONGEST_TAIL = 0.15  # Of a symbol: twice a cyclic prefix.
_FEWEST_ACTIVE, _ALL_ACTIVE_UP_TO = 8, 40
_BROAD, _TAIL, _FEW_LOOKS = 17, 81, 6


class Floor(NamedTuple):
    """The power of the empty delays, which is the noise variance if there are any."""

    power: float
    looks: float  # The independent powers behind it.
    share: float  # Of the delays.
    ragged: bool  # It varies more than independent noise on every antenna would let it.


def floor(profile: Real, antennas: int) -> Floor:
    """From a profile within the window."""
    span = min(math.ceil(_FEWEST_LOOKS / antennas - 1) * 4 + 1, profile.shape[1] // 4 * 2 + 1)
    looks = round(antennas * max(1, (span + 1.5) / DELAYS_PER_LOOK) if span > 1 else antennas)
    ordered = np.sort(smooth(profile.ravel(), span))
    quiet, count = quiet_mean(ordered, looks, -(-len(ordered) // 16))
    low, high = ordered[len(ordered) // 16], ordered[len(ordered) // 3]
    ragged = bool(low < high * math.exp(-1.55 / looks**0.5))
    return Floor(
        float(quiet), antennas * int(count) / DELAYS_PER_LOOK, int(count) / len(ordered), ragged
    )


class Gap(NamedTuple):
    """The quietest few neighbouring delays: all that a long channel leaves empty in a window."""

    power: float
    looks: float  # For each independent antenna.
    luck: float  # The deviations by which the quietest of so many stretches is low anyway.

    def rules_out(self, level: float, antennas: int, deviations: float) -> bool:
        """Whether it is too quiet for white noise at that level."""
        looks, score = self.looks * antennas, self.luck + deviations
        near = (1 - 1 / (9 * looks) - score / (3 * looks**0.5)) ** 3  # Wilson and Hilferty.
        chance = math.erfc(score / 2**0.5) / 2  # Far out, the gamma law's first term is closer.
        far = math.exp((math.log(chance) + math.lgamma(looks + 1)) / looks) / looks
        return bool(self.power < level * max(near, far))


def gap(profile: Real) -> Gap:
    streams, width = profile.shape
    pooled, span = profile.mean(0), min(width // 24 * 2 + 3, 9)
    power, narrow = (float(smooth(pooled, s).min()) for s in (span, 3))
    if narrow < power / 4:  # The wider stretch reaches into the channel.
        power, span = narrow, 3
    looks = streams * (span + 1.5) / DELAYS_PER_LOOK
    return Gap(power, looks, math.sqrt(2 * math.log(max(width / span, 1))) - 0.5)


def place_window(profile: Real, antennas: int, pattern: Pattern) -> int:
    """The first delay of the window, from a profile of the delays from −window/2 to window.

    A path that is a little early looks like one that is almost a window late. Channels rise
    quickly and fall slowly, so the window starts in a quiet stretch shortly before the onset.
    """
    width, half = pattern.window, pattern.window // 2
    pooled = profile[:, :width].sum(0)
    pooled /= np.partition(pooled, width // 4)[width // 4] + 1e-20
    spread = 4 / (antennas * len(profile)) ** 0.5
    weight = (np.sqrt(np.maximum(pooled - (1 + spread), 0)) + 0.03 * spread).cumsum()
    # The mean delay after each candidate, with what lies before it taken to be a window later.
    delay, prior = _candidates(width)
    onset = int((weight * (width / weight[-1]) + prior).argmin()) - half + 3
    margin = max(0.08 * width, min(width - _LONGEST_TAIL * pattern.n_fft, 0.3 * width))
    preferred = min(onset, onset / 2) - max(margin, min(5, 0.35 * width))
    level = np.log(smooth(pooled, width // 32 * 2 + 1)[: half + 1] + spread)
    cost = level + np.abs(delay - preferred) * (12 / width)
    # With exact timing and a tight window, a faint path well before the onset is the tail.
    if width < 1.5 * _LONGEST_TAIL * pattern.n_fft and 0 <= onset <= 2 and half > 8:
        near = pooled[max(half - 6 - width // 8, 0) : half - 6]
        if np.sum(near - 1) < 0.03 * np.sum(pooled - 1):
            cost += np.maximum(weight[half - 7] - weight[: half + 1], 0) * (60 / weight[-1])
    return int(cost.argmin()) - half


def active(profile: Real, noise: float, antennas: int) -> Integer:
    """The indices of the delays that hold power, with their neighbours.

    The network takes them in pairs, so their number is even.
    """
    streams, width = profile.shape
    if width <= _ALL_ACTIVE_UP_TO:
        return np.arange(width - width % 2)
    deviations = (profile - noise) * (antennas**0.5 / noise)
    pooled = deviations.sum(0) * streams**-0.5
    score = np.maximum(pooled, deviations.max(0) - math.log(2 * streams))
    broad = smooth(np.minimum(pooled, 5), _BROAD) * (_BROAD / DELAYS_PER_LOOK) ** 0.5
    np.maximum(score, broad, out=score)
    if antennas * streams <= _FEW_LOOKS and width > 2 * _TAIL:  # A dense tail hides among few.
        tail = smooth(np.minimum(pooled, 3), _TAIL) * (_TAIL / DELAYS_PER_LOOK) ** 0.5
        np.maximum(score, tail + 1.5, out=score)
    found = score >= 1.5 + 0.25 * math.log2(width / 32)
    if np.count_nonzero(found) < _FEWEST_ACTIVE:
        found[np.argsort(score)[-_FEWEST_ACTIVE:]] = True
    found[1:] |= found[:-1]
    found[:-1] |= found[1:]
    chosen: Integer = found.nonzero()[0]
    if len(chosen) % 2:
        return chosen[1:] if score[chosen[0]] < score[chosen[-1]] else chosen[:-1]
    return chosen


def smooth(values: Real, span: int) -> Real:
    """The mean over an odd `span` of neighbours, round the ends."""
    if span == 1:
        return values
    wrapped = np.concatenate([values[-(span // 2) :], values, values[: span // 2]])
    return np.correlate(wrapped, _box(span))


@lru_cache(maxsize=64)
def _box(span: int) -> Real:
    return np.full(span, 1 / span, np.float32)


@lru_cache(maxsize=64)
def _candidates(width: int) -> tuple[Real, Real]:
    """The window's possible starts, and the cost of each onset before the data is seen."""
    delay = np.arange(width, dtype=np.float32) - width // 2
    return delay[: width // 2 + 1], 1.5 * np.abs(delay + 1) - delay
