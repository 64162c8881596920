"""From the received pilots to each port's delay spectrum, with white noise and no aliases.

The explanations' posterior mean fills the band and parts the ports. What it leaves of y is added
back through the matched filter, so nothing is lost: the result is the channel plus noise, as the
paper's Z is, whatever the pilots were.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.explain import pooling
from beamscore.method.grid.explain.search import Explained, Known, explain
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.memory import remembered
from beamscore.method.grid.time import motion as motions
from beamscore.method.grid.time.motion import Motion
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import TINY, Array, Complex, Flags, Integer, Real, turns
from beamscore.method.parts import each, slices
from beamscore.method.stopwatch import stage

HALO = 2  # Delays on either side of the window, which a Hann window needs.
_EARLY = 0.25  # The share of the window's spare delays that precede the explanations' onset.
_CHUNK = 1 << 16  # Entries that stay in the cache.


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
    start: Integer  # The window's first delay, from the strongest.
    spectrum: Complex  # [grids, antennas, ports, rows, delays], over the noise's deviation.
    motion: Motion
    error: Real  # Of the explanations' mean, for each port and antenna, in noise variances.

    @property
    def snr(self) -> Real:
        noise = self.explained.weighed.noise
        snr: Real = np.maximum(1 - noise, 1e-3 * noise) / noise
        return snr

    @property
    def noise_with_interference(self) -> Real:
        """The mean over the antennas."""
        return self.explained.weighed.noise + np.maximum(1 / self.explained.power - 1, 0)


@stage("decorrelate")
def decorrelate(y: Complex, pattern: Pattern, told: Told) -> Seen:
    """For y [grids, antennas, rows, band], which is zero where no port sends."""
    y, power = _normalise(y, pattern)
    jumps = None
    if told.jumps is not None:
        inside = (told.jumps > pattern.band.start) & (told.jumps < pattern.band.stop)
        jumps = tuple((told.jumps[inside] - pattern.origin).tolist())
    noisy = [one and one.scaled(1 / p) for one, p in zip(told.noisy, power.tolist(), strict=True)]
    fit = None if told.fit is None else _placed(told.fit, pattern, power)
    noise = np.minimum(told.noise / power, 1e12)
    explained = explain(y, pattern, Known(noise, noisy, jumps, fit, told.filling))
    start = _window(explained, pattern)
    spectrum = _restore(*explained.posterior[:2], explained.weighed.noise, pattern, start)
    if pattern.staggered:
        spectrum *= _unaliased(explained, pattern, start)[:, None, None, None]
    motion = motions.weigh(spectrum[..., HALO:-HALO:2], start, pattern, told.doppler)
    error = _expected_error(explained, motion, pattern)
    for i in np.flatnonzero((explained.jumps == 0) & pooling.suits(pattern)).tolist():
        one, modes = slice(i, i + 1), motion.modes[i, 0, : motion.kept[i]]
        pooled, error[i] = pooling.pool(batches.take(explained, one), modes, pattern)
        batches.put(explained, one, pooled)
    return Seen(power * explained.power, explained, start, spectrum, motion, error + 0.01)


def _expected_error(explained: Explained, motion: Motion, pattern: Pattern) -> Real:
    """It lies in as many modes as the tiles allowed over time, of which only some are kept."""
    weighed, (absorbed, disagreement) = explained.weighed, explained.posterior[2:4]
    span, rows = np.ptp(pattern.symbols) + 1, len(pattern.symbols)
    allowed = np.minimum(pattern.tiling.periods + 2 * weighed.spread * span, rows)
    per_pilot = (absorbed + disagreement / weighed.noise) * np.minimum(motion.kept / allowed, 1)
    error: Real = per_pilot * (pattern.elements / len(pattern.pilots))
    return error


@stage("decorrelate")
def again(seen: Seen, responses: Complex, pattern: Pattern) -> Seen:
    """With the ports parted by an estimate: [grids, antennas, ports, modes, n_fft]."""
    (mean, residual, *_), noise = seen.explained.posterior, seen.explained.weighed.noise
    rows = seen.motion.modes[:, None, :, : responses.shape[3]].conj().mT
    scale = np.sqrt(noise[:, None, None] / (pattern.energy + 1e-20), dtype=np.float32)
    h = (rows * scale[:, None, :, :, None]) @ responses[..., : len(pattern.weights)]
    residual = residual + ((mean - h) * pattern.pilots).sum(2)
    return seen._replace(spectrum=_restore(h, residual, noise, pattern, seen.start))


def _normalise(y: Complex, pattern: Pattern) -> tuple[Complex, Real]:
    flat = y.reshape(len(y), -1)
    energy = np.vecdot(flat, flat).real.astype(float)
    if energy.min() < 1e-25:  # Single precision loses such squares.
        y = y.astype(complex)
        energy = np.square(np.abs(y)).sum((1, 2, 3))
    power = energy / (y.shape[1] * pattern.elements) + TINY
    return _placed(y, pattern, power), power


def _placed(y: Complex, pattern: Pattern, power: Real) -> Complex:
    placed = np.zeros((*y.shape[:3], len(pattern.weights)), np.complex64)
    scale = np.where(power > TINY, power**-0.5, 0).astype(y.real.dtype)[:, None, None, None]
    np.multiply(y, scale, out=placed[..., pattern.margin : -pattern.margin], casting="unsafe")
    return placed


def _window(explained: Explained, pattern: Pattern) -> Integer:
    """Shortly before the explanations' onset, or before delay zero if there is room for both."""
    weighed, window = explained.weighed, pattern.window
    onset, length = (
        (weighed.onset - explained.profiles[..., 3]).mean(1),
        explained.profiles[..., 1].mean(1),
    )
    spare = np.maximum(window - length, 0)
    early = _EARLY * spare + np.maximum(weighed.centre + onset, 0)
    last, first = weighed.gap.T
    room = np.minimum((first - last) / 2, 3 / pattern.n_fft)
    chosen = np.clip(onset - np.minimum(early, spare), last + room, first - room)
    start: Integer = np.rint(chosen * pattern.n_fft).astype(int)
    return start


def _unaliased(explained: Explained, pattern: Pattern, start: Integer) -> Flags:
    """Where a channel fits one moment's window, staggered pilots show only its ghosts beyond it."""
    onset = (explained.weighed.onset - explained.profiles[..., 3]).mean(1, keepdims=True)
    window = pattern.moments.window
    spare = window - explained.profiles[..., 1].mean(1, keepdims=True)
    delays = (start[:, None] + np.arange(-HALO, pattern.delays + HALO)) / pattern.n_fft
    lateness = delays - onset + _EARLY * spare
    inside: Flags = ((lateness >= 0) & (lateness < window)) | (spare < 0)
    return inside


@remembered
def _weights(pattern: Pattern) -> tuple[Real, Complex]:
    """For the posterior mean and for the residual, so that the spectrum has noise of variance 1."""
    amplitude = np.sqrt(pattern.energy)[..., None]
    matched = pattern.pilots.conj() / np.where(amplitude, amplitude, 1)
    return amplitude * (pattern.weights / pattern.weights.sum()), matched


def _restore(
    h: Complex, residual: Complex, noise: Real, pattern: Pattern, start: Integer
) -> Complex:
    filled, matched = _weights(pattern)
    spectrum = np.empty((*h.shape[:4], pattern.delays + 2 * HALO), np.complex64)

    def write(antennas: slice) -> None:
        band = h[:, antennas] * filled
        band += residual[:, antennas, None] * matched
        spectrum[:, antennas] = to_delays(band, pattern, start, noise**-0.5)

    each(write, antenna_parts(h))
    return spectrum


def to_delays(band: Complex, pattern: Pattern, start: Integer, scale: Real) -> Complex:
    """The window and its halo, of the spectrum of [grids, ..., positions], times `scale`."""
    n_fft, lone = pattern.n_fft, (len(band), *[1] * (band.ndim - 2), -1)
    delays = start[:, None] + np.arange(-HALO, pattern.delays + HALO)
    # NumPy's FFT stays in single precision, and is five times quicker, only with a norm.
    every = np.fft.ifft(band, n_fft, norm="ortho")
    window = np.empty((*band.shape[:-1], delays.shape[1]), np.complex64)
    for whole, own, out in zip(every, delays, window, strict=True):
        whole.take(own, -1, out, "wrap")
    centring = turns(delays * (pattern.positions[0] / n_fft))
    window *= (centring * (scale * n_fft**0.5).astype(np.float32)[:, None]).reshape(lone)
    return window


def to_positions(x: Complex, delays: Integer, pattern: Pattern, out: Array) -> None:
    """Write the responses [grids, ..., n_fft] of coefficients at delays [grids, delays]."""
    n_fft = pattern.n_fft
    centring = turns(delays * (-pattern.positions[0] / n_fft)) * np.float32(n_fft**0.5)
    out[...] = 0
    for whole, own, values, phases in zip(out, delays % n_fft, x, centring, strict=True):
        whole[..., own] = values * phases
    np.fft.fft(out, norm="ortho", out=out)


def antenna_parts(x: Complex) -> list[slice]:
    """How to take x [grids, antennas, ...] a little at a time."""
    return slices(x.shape[1], max(_CHUNK // x[:, 0].size, 1))
