"""From the received pilots to each stream's delay spectrum, Aᴴy, within its window."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import solver, support
from beamscore.method.grid.gram import gram
from beamscore.method.grid.pattern import Pattern
from beamscore.method.grid.ports import to_positions
from beamscore.method.grid.spectrum import HALO, Spectrum
from beamscore.method.grid.support import Floor
from beamscore.method.ndarrays import Complex, Real
from beamscore.method.stopwatch import stage

_MOST_ROUNDS = 6
_RIPPLE = 3.0  # Over the floor: what stands lower is not fitted.
_DEEPEST = 1e-6  # Of the power of y: a lower floor is lost in rounding.


class Decorrelated(NamedTuple):
    start: int  # The window's first delay.
    spectrum: Spectrum
    restored: Spectrum  # As evenly spaced, orthogonal pilots would have shown it.
    profile: Real  # Of `restored`, within the window.
    floor: Floor
    antennas: int


@stage("decorrelate")
def normalise(y: Complex, pattern: Pattern) -> tuple[Complex, float]:
    """y [antennas, rows, band] at unit power over the positions, and the power that it had."""
    energy = float(np.vdot(y, y).real)
    if energy < 1e-25:  # Single precision loses such squares.
        y = y.astype(complex)
        energy = float(np.vdot(y, y).real)
    power = energy / len(y) / pattern.elements
    return pattern.place(y, power**-0.5 if power else 0), power


@stage("decorrelate")
def decorrelate(y: Complex, pattern: Pattern) -> Decorrelated:
    """For y as `normalise` gives it."""
    spectrum, width = pattern.matched(y), pattern.window
    profile = _profile(spectrum, pattern)
    start = support.place_window(profile, len(y), pattern)
    profile = profile[:, start + width // 2 : start + width // 2 + width]
    floor = support.floor(profile, len(y))
    seen = Decorrelated(start, spectrum, spectrum, profile, floor, len(y))
    signal = pattern.elements * max(1 - floor.power, 0.3) / len(pattern.ports)
    if pattern.sidelobes * signal > 0.1 * floor.power > 0:
        for _ in range(_MOST_ROUNDS):
            seen, before = _restore(y, pattern, seen), seen.floor.power
            if not _DEEPEST < seen.floor.power < 0.8 * before:
                break
    return seen


def _profile(spectrum: Spectrum, pattern: Pattern) -> Real:
    return spectrum.windowed_power() * (pattern.hann_scale**2 / len(spectrum.data))


def _restore(y: Complex, pattern: Pattern, seen: Decorrelated) -> Decorrelated:
    """Take the sidelobes of uneven pilots from the spectrum, as Högbom's CLEAN does from a map.

    The paths that stand above the floor are fitted, and put back as a full band would show them.
    """
    n_fft, streams = pattern.n_fft, len(seen.profile)
    # The sidelobes of a hole are ripples. Fitted like paths, they would draw the noise from
    # the troughs between them, which would then pass for the floor.
    level = float(support.smooth(seen.profile.mean(0), pattern.window // 16 * 2 + 1).min())
    noise = max(seen.floor.power, level, _DEEPEST)
    chosen = support.active(seen.profile, noise, len(y))
    delays = chosen + seen.start
    b = seen.spectrum.at(delays) / noise**0.5
    variance = np.maximum(seen.profile[:, chosen] / noise - _RIPPLE, 0.05) / 2
    product = gram(pattern, delays, variance.max(0), np.eye(streams, dtype=np.complex64))
    x = solver.solve(product, np.broadcast_to(variance, b.shape), b) * noise**0.5
    every = np.arange(seen.start - HALO, seen.start + pattern.window + HALO)
    # The fit takes some of the noise from every delay, through those same sidelobes.
    absorbed = min(pattern.sidelobes * float(np.sum(variance / (1 + 2 * variance))) / streams, 0.7)
    values = pattern.matched(y - pattern.to_pilots(x, delays)).at(every) / (1 - absorbed) ** 0.5
    for stream in range(streams):
        full = to_positions(x[:, stream], delays, n_fft)[:, : n_fft // 2]
        values[:, stream] += np.fft.ifft(full, n_fft, norm="ortho").take(every, 1, mode="wrap") * (
            2 / n_fft**0.5
        )
    starts = len(every) * np.arange(streams)[:, None]
    restored = Spectrum(values.reshape(len(y), -1), starts, int(every[0]), np.ones_like(values[0]))
    profile = _profile(restored, pattern)
    return seen._replace(restored=restored, profile=profile, floor=support.floor(profile, len(y)))
