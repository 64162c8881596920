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
from beamscore.method.grid.spectra import to_delays
from beamscore.method.grid.time import motion as motions
from beamscore.method.grid.time.motion import Motion
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import TINY, Complex, Integer, Real
from beamscore.method.stopwatch import stage

EARLY = 0.25  # The share of the window's spare delays that precede the explanations' onset.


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

    def figures(self, some: batches.Some) -> "Seen":
        """Of some grids. Their spectrum and posterior are left empty, unless they are all."""
        if some is batches.ALL:
            return self
        nothing = self.spectrum[:, :0]
        posterior = self.explained.posterior._replace(h=nothing, residual=nothing)
        light = self._replace(
            spectrum=nothing, explained=self.explained._replace(posterior=posterior)
        )
        return batches.take(light, some)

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
    motion = motions.weigh(spectrum, start, pattern, told.doppler)
    error = _expected_error(explained, motion, pattern)
    for i in np.flatnonzero(explained.jumps == 0).tolist() if pooling.suits(pattern) else ():
        one, modes = slice(i, i + 1), motion.modes[i, 0, : motion.kept[i]]
        pooled, error[i] = pooling.pool(batches.take(explained, one), modes, pattern)
        batches.put(explained, one, pooled)
    return Seen(power * explained.power, explained, start, spectrum, motion, error + 0.01)


def _expected_error(explained: Explained, motion: Motion, pattern: Pattern) -> Real:
    """It lies in as many modes as the tiles allowed over time, of which only some are kept."""
    weighed, (absorbed, disagreement) = explained.weighed, explained.posterior[2:4]
    error: Real = (absorbed + disagreement / weighed.noise) * (
        pattern.elements / len(pattern.pilots)
    )
    if (rows := len(pattern.symbols)) > 1:
        allowed = np.minimum(pattern.tiling.periods + 2 * pattern.span * weighed.spread, rows)
        error *= np.minimum(motion.kept / allowed, 1)
    return error


@stage("decorrelate")
def again(seen: Seen, responses: Complex, pattern: Pattern) -> Seen:
    """With the ports parted by an estimate: `Found.responses`."""
    (mean, residual, *_), noise = seen.explained.posterior, seen.explained.weighed.noise
    rows = seen.motion.modes[:, None, :, : responses.shape[3]].conj().mT
    scale = np.sqrt(noise[:, None, None] / (pattern.energy + 1e-20), dtype=np.float32)
    h = (rows * scale[:, None, :, :, None]) @ responses[..., : len(pattern.weights)]
    residual = residual + ((mean - h) * pattern.pilots).sum(2)
    return seen._replace(spectrum=_restore(h, residual, noise, pattern, seen.start))


def _normalise(y: Complex, pattern: Pattern) -> tuple[Complex, Real]:
    flat = y.reshape(len(y), -1)
    energies = np.vecdot(flat, flat).real.tolist()
    if min(energies) < 1e-25:  # Single precision loses such squares.
        y = y.astype(complex)
        energies = np.square(np.abs(y)).sum((1, 2, 3)).tolist()
    power = np.array([energy / (y.shape[1] * pattern.elements) + TINY for energy in energies])
    return _placed(y, pattern, power), power


def _placed(y: Complex, pattern: Pattern, power: Real) -> Complex:
    placed = np.zeros((*y.shape[:3], len(pattern.weights)), np.complex64)
    scale = np.array([[[[own**-0.5 * (own > TINY)]]] for own in power.tolist()], y.dtype)
    np.multiply(y, scale, out=placed[..., pattern.margin : -pattern.margin], casting="unsafe")
    return placed


def _window(explained: Explained, pattern: Pattern) -> Integer:
    """Shortly before the explanations' onset, or before delay zero if there is room for both."""
    weighed, starts = explained.weighed, []
    fields = weighed.onset, explained.profiles, weighed.centre, weighed.gap
    for onsets, profiles, centre, (last, first) in zip(*(a.tolist() for a in fields), strict=True):
        _, length, _, lead = (sum(figure) / len(onsets) for figure in zip(*profiles, strict=True))
        onset, spare = sum(onsets) / len(onsets) - lead, max(pattern.window - length, 0)
        early = min(EARLY * spare + max(centre + onset, 0), spare)
        room = min((first - last) / 2, 3 / pattern.n_fft)
        starts.append(round(min(max(onset - early, last + room), first - room) * pattern.n_fft))
    return np.array(starts)


@remembered
def _weights(pattern: Pattern) -> tuple[Real, Complex]:
    """For the posterior mean and for the residual, so that the spectrum has noise of variance 1."""
    amplitude = np.sqrt(pattern.energy)[..., None]
    matched = pattern.pilots.conj() / np.where(amplitude, amplitude, 1)
    return np.ascontiguousarray(amplitude * pattern.shares), np.ascontiguousarray(matched)


def _restore(
    h: Complex, residual: Complex, noise: Real, pattern: Pattern, start: Integer
) -> Complex:
    return to_delays(h, residual, _weights(pattern), pattern, start, noise**-0.5)
