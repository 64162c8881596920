"""Channels that need no simulation: TR 38.901's tapped delay lines, a few echoes, and rooms."""

import json
import math
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beamscore.method.ndarrays import Complex, Real, complex_noise, turns

_DENSE = 250  # Paths, of which several share any delay that can be resolved.


class Rays(NamedTuple):
    gain: Complex  # [n_rx, n_tx, rays]
    delay: Real  # In cycles per subcarrier.


def draw(n_rx: int, n_tx: int, window: float, rng: np.random.Generator) -> Rays:
    """Each path is a few rays of one delay, so it fades over time and across the antennas."""
    delay, power, direct = (_tapped, _echoes, _room)[rng.choice(3, p=(0.42, 0.36, 0.22))](rng)
    longest = min(0.75 * window, 0.15)
    delay = delay * (longest * 10 ** -rng.triangular(0, 0.4, 2.6) / (delay.max() + 1e-9))
    if rng.random() < 0.33:  # A receiver that times itself to the strongest path.
        delay -= delay[np.argmax(power * rng.exponential(size=len(power)))]
    rays = rng.choice([1, 3, 6], p=[0.1, 0.4, 0.5]) if len(delay) < _DENSE else 1
    amplitude = complex_noise((len(delay), rays), rng) * np.sqrt(power / rays)[:, None]
    if direct:
        amplitude[0] = np.eye(rays)[0] * power[0] ** 0.5
    gain = _array(n_rx, amplitude.shape, rng)[:, None] * _array(n_tx, amplitude.shape, rng)
    gain *= amplitude / power.sum() ** 0.5
    return Rays(gain.reshape(n_rx, n_tx, -1), delay.repeat(rays))


def _array(count: int, shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    """A line of antennas, ones too far apart to be related, or ones that all hear much the same."""
    if (kind := rng.random()) < 0.25:
        return turns(rng.random((count, *shape)))
    width, blur = rng.uniform(0.3, 1.6), 10 ** rng.uniform(-1.7, -0.4)
    angle = rng.uniform(-width, width, (shape[0], 1)) + blur * rng.standard_normal(shape)
    if kind > 0.75:  # As behind a corridor, or under 3GPP's high correlation.
        angle = rng.uniform(-1, 1) + angle * 10 ** rng.uniform(-2.5, -0.3)
    steering: Complex = np.exp(1j * np.pi * np.multiply.outer(np.arange(count), np.sin(angle)))
    return steering.astype(np.complex64)


def _echoes(rng: np.random.Generator) -> tuple[Real, Real, bool]:
    count = round(math.exp(rng.uniform(-0.5, math.log(40))))
    delay = np.r_[0, rng.random(count - 1) ** rng.choice([1, 1, 2])]
    power_db = -rng.uniform(0, 28) * delay + rng.uniform(0, 6) * rng.standard_normal(count)
    return delay, 10 ** (power_db / 10), False


def _room(rng: np.random.Generator) -> tuple[Real, Real, bool]:
    """Reverberation that dies away evenly, perhaps after a direct path."""
    delay = np.r_[0, rng.random(_DENSE - 1)]
    power, direct = 10 ** (-rng.uniform(1.5, 4.5) * delay), bool(rng.random() < 0.5)
    if direct:
        power[0] = power.sum() * 10 ** rng.uniform(-1.2, 0.5)
    return delay, power, direct


def _tapped(rng: np.random.Generator) -> tuple[Real, Real, bool]:
    return _table("ABCDE"[rng.integers(5)])


@cache
def _table(profile: str) -> tuple[Real, Real, bool]:
    """From Sionna's files, without the seconds that importing it takes."""
    spec = find_spec("sionna")
    assert spec is not None
    folder = Path(str(spec.origin)).parent / "phy/channel/tr38901/models/v16_1"
    table = json.loads((folder / f"TDL-{profile}.json").read_text())
    return np.array(table["delays"]), 10 ** (np.array(table["powers"]) / 10), bool(table["los"])
