"""Wideband channels, stored as paths or as frequency responses, and varied on every draw.

Delays are in cycles per subcarrier, and Doppler shifts in cycles per symbol.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from beamscore.method.ndarrays import Complex, Integer, Real, complex_noise
from beamscore_training.augment import Panels
from beamscore_training.batches import held_out
from beamscore_training.grids import scatterers
from beamscore_training.recipe import Augment

_SPACINGS = (15e3, 30e3, 30e3, 30e3, 60e3)
_SUB_PATHS = np.array([0.5, 0.3, 0.2]), np.array([0, 1.28, 2.56])  # TR 38.901, table 7.5-5.


class Canvas(NamedTuple):
    """Where a channel is wanted, and the longest delay that the pilots there can show."""

    n_tx: int
    symbols: Integer
    n_sc: int
    window: float
    n_rx: int | None = None  # If it must be so many.


@dataclass(frozen=True)
class Responses:
    """A site's frequency responses [samples, n_rx, n_tx, n_sc], each at unit power."""

    channels: Complex
    weight: float = 1.0

    @property
    def largest(self) -> tuple[int, int]:
        """The most ports and subcarriers that it can give."""
        return self.channels.shape[2], self.channels.shape[3]

    def split(self, share: float) -> tuple[Self, Self]:
        first, last = held_out(len(self.channels), share)
        return tuple(replace(self, channels=self.channels[part]) for part in (first, last))  # type: ignore[return-value]

    def draw(self, canvas: Canvas, augment: Augment, rng: np.random.Generator) -> Complex:
        """[n_rx, n_tx, symbols, n_sc]"""
        h = self.channels[rng.integers(len(self.channels))]
        port = rng.integers(h.shape[1] - canvas.n_tx + 1)
        first = rng.integers(h.shape[2] - canvas.n_sc + 1)
        h = h[:, port : port + canvas.n_tx, None, first : first + canvas.n_sc]
        doppler = _doppler(canvas, rng) * rng.uniform(-1, 1, 1)
        moved: Complex = h * waves(np.array([_timing(canvas, rng)]), doppler, canvas)[0]
        return moved[: canvas.n_rx]


@dataclass(frozen=True)
class Paths:
    """Gains [samples, n_rx, n_tx, paths] at unit power, and delays [samples, paths] in seconds."""

    channels: Complex
    delay: Real
    panels: Panels
    weight: float = 1.0
    largest = (32, 4096)

    def split(self, share: float) -> tuple[Self, Self]:
        first, last = (
            replace(self, channels=self.channels[part], delay=self.delay[part])
            for part in held_out(len(self.channels), share)
        )
        return first, last

    def draw(self, canvas: Canvas, augment: Augment, rng: np.random.Generator) -> Complex:
        """[n_rx, n_tx, symbols, n_sc], from as many users as it takes to fill the ports."""
        antennas = _sub_array(self.panels[0], augment, rng, canvas.n_rx)
        most = self.channels.shape[2]
        each = most if rng.random() < 0.75 else int(rng.integers(1, 3))
        each = canvas.n_tx if canvas.n_tx > most and rng.random() < 0.6 else min(each, most)
        users = []
        for first in range(0, canvas.n_tx, each):
            count = min(each, canvas.n_tx - first)
            power = 1.0 if not first or rng.random() < 0.3 else 10 ** rng.uniform(-2, 0)
            users.append(power**0.5 * self._user(antennas, count, canvas, augment, rng))
        h = np.concatenate(users, 1)
        if rng.random() < augment.precode:
            h = _precoded(h, rng)
        if rng.random() < augment.miscalibrate:
            h *= np.exp(2j * np.pi * rng.random((len(h), 1, 1, 1)))
        return h

    def _user(
        self,
        antennas: Integer,
        n_tx: int,
        canvas: Canvas,
        augment: Augment,
        rng: np.random.Generator,
    ) -> Complex:
        # Simulated channels matter most where there are antennas to show their angles.
        share = augment.echoes * min(2 / len(antennas) ** 0.5, 1.8)
        if n_tx > self.channels.shape[2] or rng.random() < share:
            gain, delay = scatterers.draw(len(antennas), n_tx, canvas.window, rng)
        else:
            gain, delay = self._simulated(antennas, n_tx, canvas, augment, rng)
        delay = delay + _timing(canvas, rng)
        doppler = _doppler(canvas, rng) * np.cos(rng.uniform(0, 2 * np.pi, len(delay)))
        if rng.random() < 0.15:
            doppler += rng.uniform(-0.005, 0.005)
        return np.tensordot(gain.astype(np.complex64), waves(delay, doppler, canvas), 1)

    def _simulated(
        self,
        antennas: Integer,
        n_tx: int,
        canvas: Canvas,
        augment: Augment,
        rng: np.random.Generator,
    ) -> tuple[Complex, Real]:
        index, ports = rng.integers(len(self.channels)), _any_order(self.panels[1], rng)[:n_tx]
        gain = self.channels[index][antennas[:, None], ports]
        gain = gain.conj() if rng.random() < augment.mirror else gain
        spacing = rng.choice(_SPACINGS) * rng.uniform(0.6, 1.5)
        delay = self.delay[index] * spacing
        if rng.random() < 0.6:
            places = np.array(np.unravel_index(antennas, self.panels[0]))
            gain, delay = _split_clusters(gain, delay, places, spacing, rng)
        if rng.random() < augment.rayleigh:
            gain = complex_noise(gain.shape, rng) * np.sqrt(np.mean(np.abs(gain) ** 2, (0, 1)))
        if rng.random() < augment.scatter:
            gain, delay = _add_diffuse(gain, delay, canvas, rng)
        gain = gain * (delay < canvas.window * (0.7 if rng.random() < 0.9 else 0.85))
        return gain / (np.sqrt(np.mean(np.abs(gain) ** 2) * len(delay)) + 1e-12), delay


def waves(delay: Real, doppler: Real, canvas: Canvas) -> Complex:
    """[paths, symbols, subcarriers]"""
    angle = (np.outer(delay, np.arange(canvas.n_sc)) % 1 * (2 * np.pi)).astype(np.float32)
    in_time = np.exp(2j * np.pi * np.outer(doppler, canvas.symbols)).astype(np.complex64)
    product: Complex = in_time[:, :, None] * (np.cos(angle) - 1j * np.sin(angle))[:, None]
    return product


def _timing(canvas: Canvas, rng: np.random.Generator) -> float:
    return 0 if rng.random() < 0.35 else min(0.04, 0.12 * canvas.window) * rng.triangular(-1, 0, 1)


def _doppler(canvas: Canvas, rng: np.random.Generator) -> float:
    """Up to what the pilot symbols can follow."""
    fastest = min(0.22 / np.diff(canvas.symbols).max(initial=1), 0.07)
    return 0 if rng.random() < 0.2 else fastest * 10 ** rng.uniform(-1.8, 0)


def _precoded(h: Complex, rng: np.random.Generator) -> Complex:
    """Each bundle mixes the ports in a way of its own, or a little unlike its neighbours."""
    n_tx, bundle = h.shape[1], np.arange(h.shape[3]) // (12 * rng.choice([1, 2, 2, 4, 4, 8]))
    change = complex_noise((bundle[-1] + 1, n_tx, n_tx), rng) * 10 ** rng.uniform(-1, 0.5)
    precoders = np.linalg.qr(np.eye(n_tx) + change)[0].astype(np.complex64)
    mixed: Complex = np.einsum("rtsf,ftu->rusf", h, precoders[bundle])
    return mixed


def _sub_array(
    panel: tuple[int, int, int], augment: Augment, rng: np.random.Generator, count: int | None
) -> Integer:
    """The indices of a random part of a panel, in a random order of its axes."""
    sizes = list(panel)
    if count or rng.random() < augment.crop:
        target = 4 if count else rng.choice([1, 1, 1, 1, 1, 2, 2, 2, 3, 4, 4, 4, 8, 16, 16, 16, 32])
        while math.prod(sizes) > target:
            axis = rng.choice(3, p=(shares := np.log(sizes) ** 2) / shares.sum())
            sizes[axis] = max(sizes[axis] // 2, target if sum(sizes) == sizes[axis] + 2 else 1)
    numbers = np.arange(math.prod(panel)).reshape(panel)[tuple(map(slice, sizes))]
    return numbers.transpose(rng.permutation(3) if rng.random() < 0.4 else _usual(rng)).ravel()[
        :count
    ]


def _usual(rng: np.random.Generator) -> tuple[int, int, int]:
    return (0, 1, 2) if rng.random() < 0.5 else (1, 2, 0)


def _any_order(panel: tuple[int, int, int], rng: np.random.Generator) -> Integer:
    return np.arange(math.prod(panel)).reshape(panel).transpose(rng.permutation(3)).ravel()


def _split_clusters(
    gain: Complex, delay: Real, places: Integer, spacing: float, rng: np.random.Generator
) -> tuple[Complex, Real]:
    """Spread each cluster but the first in delay, and a little in angle. Sionna spreads two."""
    shares, offsets = _SUB_PATHS
    shape = (2, len(delay) - 1, len(shares))  # Two rays to a sub-path.
    at_rx = np.tensordot(places.T * [0.3, 0.08, 0.05], rng.standard_normal((3, *shape)), 1)
    at_tx = np.multiply.outer(np.arange(gain.shape[1]), 0.6 * rng.standard_normal(shape))
    rays = np.exp(1j * at_tx + 2j * np.pi * rng.random(shape)).astype(np.complex64)
    taper = (np.exp(1j * at_rx).astype(np.complex64)[:, None] * rays).sum(2)
    parts = gain[..., 1:, None] * taper * np.sqrt(shares / 2, dtype=np.float32)
    later = delay[1:, None] + offsets * rng.uniform(2e-9, 12e-9) * spacing
    gain = np.concatenate([gain[..., :1], parts.reshape(*gain.shape[:2], -1)], 2)
    return gain, np.concatenate([delay[:1], later.ravel()])


def _add_diffuse(
    gain: Complex, delay: Real, canvas: Canvas, rng: np.random.Generator
) -> tuple[Complex, Real]:
    """Reverberation as indoors: dense in delay, and from all round."""
    decay = canvas.window * 10 ** rng.uniform(-2.3, -0.5)
    count = int(np.clip(16 * decay * canvas.n_sc, 30, 320))
    late = rng.uniform(0, min(8 * decay, 0.75 * canvas.window), count)
    power = np.exp(-late / decay)
    power *= 10 ** rng.uniform(-2, 1.5) / power.sum() * np.mean(np.abs(gain) ** 2) * len(delay)
    diffuse = complex_noise((*gain.shape[:2], count), rng) * np.sqrt(power, dtype=np.float32)
    if rng.random() < 0.5:  # Then the paths themselves come as early.
        delay = delay * min(1, 3 * decay / (delay.max() + 1e-12))
    return np.concatenate([gain, diffuse], 2), np.concatenate([delay, late])
