"""The noise of a grid, from its empty delays, held against what the caller said of it.

Variances are over the mean power of y at the pilots.
"""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.findings import TOLERATED, Finding
from beamscore.method.grid import support
from beamscore.method.grid.decorrelate import Decorrelated
from beamscore.method.grid.detection import has_channel, has_trace, is_spread
from beamscore.method.grid.pattern import Pattern
from beamscore.method.grid.posterior import Posterior
from beamscore.method.ndarrays import Complex, energy
from beamscore.method.stopwatch import stage

FAINTEST = 1e-5  # Single precision cannot solve for less noise.
NARROWEST = 12  # Delays in a window that can have empty ones.
_FAINT = 0.1  # An SNR.
_MANY_EMPTY = 16
_SOME_ANTENNAS, _SOME_PILOTS = 8, 1024
_FEW = 3000  # Antennas times pilots, among which a usable channel can hide.


class Noise(NamedTuple):
    variance: float  # To denoise with.
    reported: float
    observed: float
    findings: Finding = Finding.NONE
    unmodelled: float = 0.0  # Power at the pilots that is neither channel nor the given noise.

    def misfit(self, power: float) -> "Noise":
        """With this much power put down to wrong pilots."""
        return self._replace(
            observed=max(self.observed, power),
            findings=self.findings & ~Finding.NOISE_HIGHER | Finding.PILOTS_MISFIT,
            unmodelled=max(power, self.unmodelled),
        )


@stage("noise")
def assess(seen: Decorrelated, pattern: Pattern, given: float | None) -> Noise:
    """The given variance, unless the empty delays prove it wrong."""
    floor, looks = seen.floor.power, seen.floor.looks
    if given is None:
        return _guess(seen, pattern)
    usual = Noise(max(given, FAINTEST), given, floor)
    margin = max(TOLERATED, math.exp(0.1 + 3.5 / looks**0.5 + 5 / looks))
    if floor * margin < given and _is_lower(seen, given):
        return Noise(max(floor, FAINTEST), floor, floor, Finding.NOISE_LOWER)
    if _is_empty(seen, pattern, given):
        return usual._replace(findings=Finding.NO_SIGNAL)
    if pattern.window >= NARROWEST and is_spread(seen, given):
        mean = float(seen.profile.mean())
        return Noise(usual.variance, given, mean, Finding.PILOTS_MISFIT, mean - given)
    if not _has_empty_delays(pattern):
        return usual
    if floor >= margin * given:
        gap = support.gap(seen.profile)
        # No channel evenly fills most of so long a window, but an interferer fades here and there.
        spacious = pattern.window >= max(0.2 * pattern.n_fft, 64) and seen.floor.share > 0.5
        if not spacious or gap.rules_out(floor, 1, 1):
            floor = _below_tail(seen, gap, 1 if gap.power < margin * given else 2)
    if floor - own_share(seen, pattern, floor) < margin * given:
        return _under_interferer(seen, pattern, usual) if seen.floor.ragged else usual
    if not has_channel(seen):
        return usual._replace(findings=Finding.PILOTS_MISFIT, unmodelled=floor - given)
    if not given:
        return usual._replace(findings=Finding.NOISE_HIGHER, unmodelled=floor)
    return Noise(floor, floor, floor, Finding.NOISE_HIGHER)


def _under_interferer(seen: Decorrelated, pattern: Pattern, usual: Noise) -> Noise:
    """One that has too few empty delays to show its direction leaves a few quiet by chance."""
    pooled = seen.profile.mean(0)
    quiet = np.argsort(pooled)[: len(pooled) // 3 + 1]
    third = float(pooled[quiet[-1]])
    looks = seen.antennas * seen.profile.size / support.DELAYS_PER_LOOK / 3
    leak = 0.005 * float(pooled.mean())  # From the channel, through the Hann window.
    allowed = usual.variance * 2.2 * math.exp(2 / looks**0.5) + leak
    if third < allowed or pattern.window < 0.2 * pattern.n_fft:
        return usual
    gap = support.gap(seen.profile)
    expected = usual.variance * math.exp(1.5 / (seen.antennas * gap.looks) ** 0.5) + leak
    if gap.rules_out(third, 1, 0 if gap.power < expected else 2):
        return usual
    samples = seen.restored.views(quiet + seen.start)[1].reshape(seen.antennas, -1)
    if energy(samples @ samples.conj().T) < 0.42 * energy(samples) ** 2:
        return usual  # From several directions, so a long channel.
    return usual._replace(observed=third, findings=Finding.NOISE_HIGHER, unmodelled=third)


@stage("noise")
def under_wrong_pilots(y: Complex, seen: Decorrelated, noise: Noise) -> Noise:
    """Wrong pilots spread the channel over all delays, where it passes for noise.

    But noise would fill every direction across the antennas, and a channel seldom does.
    """
    spread = (
        max(noise.observed, float(np.quantile(seen.profile.mean(0), 0.2)))
        if seen.floor.ragged
        else noise.observed
    )
    if spread < 0.25 or len(y) == 1:
        return noise
    samples = y[:_SOME_ANTENNAS, y[0] != 0][:, :_SOME_PILOTS]
    n_rx, count = samples.shape
    if count < 2 * n_rx:
        return noise
    values = np.linalg.eigvalsh(samples @ samples.conj().T) / count
    weakest = float(values[0] / values.mean()) / (1 - (n_rx / count) ** 0.5) ** 2
    if weakest * math.exp(0.2 + 3 / count**0.5) > spread:
        return noise
    return noise.misfit(1 - weakest)


def unexplained(found: Posterior, whole: float, entries: int, noise: Noise) -> float:
    """The power per entry that the residual holds beyond the noise, if that is beyond chance."""
    left, chance = (whole - found.explained) / entries, 6 / entries**0.5
    # The empty delays know the noise better than a caller does, if they are many.
    most = min(noise.variance * 1.3, max(noise.variance, noise.observed) * (1.1 + chance))
    return left - noise.variance if left > most + noise.variance * chance + 10 * FAINTEST else 0.0


def _is_empty(seen: Decorrelated, pattern: Pattern, given: float) -> bool:
    """Whether y is surely too weak to hold even a faint channel, and shows no trace of one."""
    chance = 3.5 / (seen.antennas * pattern.elements) ** 0.5
    too_weak = chance < _FAINT and given * (1 + _FAINT) * (1 - chance) > 1
    return too_weak and not has_trace(seen, pattern)


def _has_empty_delays(pattern: Pattern) -> bool:
    """Whether the window is so wide, in delays or in time, that no channel fills it."""
    return pattern.window >= (20 if pattern.window >= 0.2 * pattern.n_fft else 64)


def own_share(seen: Decorrelated, pattern: Pattern, floor: float, tail: float = 0.02) -> float:
    """How much of the floor the channel itself may cause, with what is left of its sidelobes.

    `tail` is the share of its power that may pass for the floor where few delays are empty.
    """
    empty = 0 if floor < seen.floor.power else seen.floor.share * seen.profile.shape[1]
    if empty >= _MANY_EMPTY:
        tail = 3e-4
    elif empty > _MANY_EMPTY / 2 and seen.antennas >= 12:
        tail = 1e-3  # So many antennas would show that a tail is less even than noise.
    share = tail + 0.05 * pattern.sidelobes * pattern.window
    return FAINTEST + share * float(seen.profile.mean() - floor)


def _below_tail(seen: Decorrelated, gap: support.Gap, deviations: float) -> float:
    """The floor, or what its quietest stretch shows if a long channel has raised the rest."""
    floor = seen.floor.power
    if gap.power > 0.55 * floor or not gap.rules_out(floor, seen.antennas, deviations):
        return floor
    return min(floor, gap.power * math.exp(1 / (seen.antennas * gap.looks) ** 0.5))


def _is_lower(seen: Decorrelated, given: float) -> bool:
    """Whether the quiet delays are too many, or too quiet, to be the low tail of the noise."""
    looks = seen.antennas * seen.profile.size / support.DELAYS_PER_LOOK / 4
    quarter = np.partition(seen.profile.ravel(), seen.profile.size // 4)[seen.profile.size // 4]
    expected = max(1 - 0.72 / seen.antennas**0.5, 0.28)
    return bool(float(quarter) < given * expected * math.exp(-0.1 - 4 / looks**0.5))


def _guess(seen: Decorrelated, pattern: Pattern) -> Noise:
    """The floor, if there is a channel above it.

    A white grid has a channel too faint to see, or one with no structure at all. Nothing is then
    removed, since a wrong guess would cost more, unless a usable channel could well be hiding.
    """
    floor, wide = seen.floor.power, pattern.window >= NARROWEST
    if wide and has_channel(seen) and not (seen.floor.ragged and is_spread(seen, floor)):
        floor = _below_tail(seen, support.gap(seen.profile), 2)
        return Noise(max(floor, FAINTEST), floor, floor)
    hiding = pattern.window < 0.4 * pattern.n_fft and seen.antennas * pattern.elements < _FEW
    if wide and (hiding or has_trace(seen, pattern)):
        return Noise(max(floor, FAINTEST), floor, floor, Finding.NOISE_UNCERTAIN)
    return Noise(FAINTEST, floor, floor, Finding.NOISE_UNCERTAIN, floor)
