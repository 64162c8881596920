"""From the received pilots to each port's delay spectrum, with white noise and no aliases.

The explanations' posterior mean fills the band and parts the ports. What it leaves of y is added
back through the matched filter, so nothing is lost: the result is the channel plus noise, as the
paper's Z is, whatever the pilots were.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.explain import pooling, window
from beamscore.method.grid.explain.search import explain
from beamscore.method.grid.explain.state import Explained, Known
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.memory import remembered
from beamscore.method.grid.spectra import Weights, to_delays
from beamscore.method.grid.time import motion as motions
from beamscore.method.grid.time.motion import Motion
from beamscore.method.interference import Interference
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import TINY, Complex, Flags, Integer, Real, squared
from beamscore.method.stopwatch import stage


class Told(NamedTuple):
    """What the caller, or a wider piece of the grid, says of a batch. In the units of y."""

    noise: Real  # [grids], or NaN.
    noisy: list[Interference | None]
    jumps: Integer | None = None  # The subcarriers from which the channel is new.
    doppler: float | None = None
    fit: Complex | None = None  # Like y: an earlier estimate of it without noise.
    filling: bool = False  # As in `Known`.


class Seen(NamedTuple):
    """Each field has a first axis of grids."""

    power: Real  # Of y at the pilots: the unit of the variances in `explained`.
    explained: Explained
    start: Integer  # As in `Windows`, like the next two.
    late: Integer
    fits: Flags
    spectrum: Complex  # [grids, antennas, ports, rows, delays], over the noise's deviation.
    motion: Motion
    error: Real  # Of the explanations' mean, for each port and antenna, in noise variances.
    snr: Real

    @property
    def noise_with_interference(self) -> Real:
        """The mean over the antennas."""
        return self.explained.weighed.noise + np.maximum(1 / self.explained.power - 1, 0)


@stage("decorrelate")
def decorrelate(y: Complex, pattern: Pattern, told: Told) -> Seen:
    """For y [grids, antennas, rows, band], which is zero where no port sends."""
    y, power = normalised(y, pattern)
    jumps = None
    if told.jumps is not None:
        inside = (told.jumps > pattern.band.start) & (told.jumps < pattern.band.stop)
        jumps = tuple((told.jumps[inside] - pattern.origin).tolist())
    noisy = [one and one.scaled(1 / power[i]) for i, one in enumerate(told.noisy)]
    fit = None if told.fit is None else _placed(told.fit, pattern, power)
    noise = np.minimum(told.noise / power, 1e12)
    explained = explain(y, pattern, Known(noise, noisy, jumps, fit, told.filling))
    windows, noise = window.place(explained.weighed, pattern), explained.weighed.noise
    spectrum = to_delays(*explained.posterior[:2], _weights(pattern), pattern, windows.start, noise)
    motion = motions.weigh(spectrum, windows.late, pattern, told.doppler)
    error = _expected_error(explained, motion, pattern)
    for i in pooling.suited(explained, pattern):
        one, modes = slice(i, i + 1), motion.modes[i, 0, : motion.kept[i]]
        pooled, error[i] = pooling.pool(batches.take(explained, one), modes, pattern)
        batches.put(explained, one, pooled)
    snr = np.array([max(1 - each, 1e-3 * each) / each for each in noise.tolist()])
    return Seen(power * explained.power, explained, *windows, spectrum, motion, error + 0.01, snr)


def _expected_error(explained: Explained, motion: Motion, pattern: Pattern) -> Real:
    """It lies in as many modes as the tiles allowed over time, of which only some are kept."""
    weighed, (absorbed, disagreement) = explained.weighed, explained.posterior[2:4]
    error: Real = (absorbed + disagreement / weighed.noise) * (
        pattern.elements / len(pattern.pilots)
    )
    if len(pattern.symbols) > 1:
        error *= np.minimum(motion.kept / weighed.modes(pattern), 1)
    return error


@stage("decorrelate")
def again(seen: Seen, responses: Complex, pattern: Pattern) -> Seen:
    """With the ports parted by an estimate: the outcome of `blend.blended`."""
    (mean, residual, *_), noise = seen.explained.posterior, seen.explained.weighed.noise
    rows = seen.motion.modes[:, None, :, : responses.shape[3]].conj().mT
    scale = np.sqrt(noise[:, None, None] / (pattern.energy + 1e-20), dtype=np.float32)
    h = (rows * scale[:, None, :, :, None]) @ responses[..., : len(pattern.weights)]
    residual = residual + ((mean - h) * pattern.pilots).sum(2)
    spectrum = to_delays(h, residual, _weights(pattern), pattern, seen.start, noise)
    return seen._replace(spectrum=spectrum)


@compiled
def normalised(y: Complex, pattern: Pattern) -> tuple[Complex, Real]:
    """y on the pattern's positions, in single precision and at unit power, and its own power."""
    power = squared(y.astype(complex)).mean(1).sum((1, 2)) / pattern.elements + TINY
    return _placed(y, pattern, power), power


def _placed(y: Complex, pattern: Pattern, power: Real) -> Complex:
    placed = np.zeros((*y.shape[:3], len(pattern.weights)), np.complex64)
    scale = power[:, None, None, None] ** -0.5
    np.multiply(y, scale, out=placed[..., pattern.margin : -pattern.margin], casting="unsafe")
    return placed


@remembered
def _weights(pattern: Pattern) -> Weights:
    """So that the spectrum has the noise's variance."""
    amplitude = np.sqrt(pattern.energy)
    return Weights(amplitude, pattern.pilots.conj() / np.where(amplitude, amplitude, 1)[..., None])
