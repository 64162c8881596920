"""Training examples as the service meets them: noisy grids, explained and taken into beamspace."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamscore.errors import InputError
from beamscore.method.grid import batches, memory
from beamscore.method.grid.decorrelate import Seen, Told, decorrelate
from beamscore.method.grid.denoise import beamspace, blend
from beamscore.method.grid.denoise.beamspace import Beams
from beamscore.method.grid.layout import coverage, scrambling
from beamscore.method.grid.layout.pattern import Pattern, analyse
from beamscore.method.ndarrays import Complex, Integer, Real, complex_noise, squared, turns
from beamscore.method.schedule import Levels
from beamscore_training.batches import pick
from beamscore_training.grids import pilots as pilot_patterns
from beamscore_training.grids.pools import Canvas, Paths, Responses
from beamscore_training.recipe import Augment

Pool = Paths | Responses
_PATTERNS = 700  # Analysing one takes longer than learning from it, so they are drawn again.
_MEMORY = 12 << 30  # For their tables.
_SCORED_SUBCARRIERS = 160
_MOST_PILOTS = 100_000  # Antennas × streams × subcarriers, which bounds an example's time.
_FEW_DELAYS, _MOST_GRIDS = 48, 6  # Such grids have one shape, so several cost little more than one.
_PORTS, _PORT_SHARES = (1, 2, 3, 4, 8, 16, 32), (0.39, 0.34, 0.01, 0.21, 0.02, 0.015, 0.015)
_STRUCTURELESS, _PACKETS = 0.015, 0.03


class Example(NamedTuple):
    """Grids of one shape. The truth is in their beams and units, at some of the subcarriers."""

    beams: Beams
    kernel: Real
    k: Integer
    synthesis: Complex  # [grids, delays, subcarriers]
    truth: Complex  # [grids, beams, streams, subcarriers]
    explained: Complex  # Likewise: the explanations' mean.
    expected: Real  # [grids]: its error as they expect it, over all ports of one antenna.
    reach: Real  # [grids, ports, modes]: how much an error in each counts, over all symbols.
    share: float  # Of the grids that were drawn together.


def draw(
    pools: Sequence[Pool], augment: Augment, levels: Levels, rng: np.random.Generator
) -> list[Example]:
    """A few grids of one pattern. They depend on `rng` alone, so a resumed run repeats them."""
    memory.STORE.budget = _MEMORY
    pool = pick(pools, 1, rng)[0]
    pattern = _pattern(int(rng.integers(_PATTERNS)), *pool.largest)
    pilots = pattern.pilots[..., pattern.margin : -pattern.margin]
    canvas = Canvas(len(pilots), pattern.symbols, pilots.shape[2], pattern.window)
    channels = [pool.draw(canvas, augment, rng)]
    while len(channels[0]) > 4 and channels[0].size > _MOST_PILOTS * 2 ** rng.integers(3):
        channels[0] = channels[0][: len(channels[0]) // 2]
    if pattern.delays <= _FEW_DELAYS and len(channels[0]) <= 4:
        canvas = canvas._replace(n_rx=len(channels[0]))
        channels += [pool.draw(canvas, augment, rng) for _ in range(_MOST_GRIDS - 1)]
    h: Complex = np.array(channels, np.complex64)
    if rng.random() < _STRUCTURELESS:
        h = np.broadcast_to(complex_noise((*h.shape[:3], 1, h.shape[4]), rng), h.shape)
    elif rng.random() < _PACKETS:  # Each symbol with a phase of its own.
        h = h * turns(rng.random((len(h), 1, 1, h.shape[3], 1)))
    received, at = (h * pilots).sum(2), pilots.any(0)
    low, high = ((-14, 24), (-2, 40), (-22, 48))[rng.choice(3, p=_snr_shares(h[0].size))]
    noise = squared(received[..., at]).mean() * 10 ** (-rng.uniform(low, high, len(h)) / 10) + 1e-12
    y = received + complex_noise(received.shape, rng) * np.sqrt(noise, dtype="f").reshape(
        -1, 1, 1, 1
    )
    told = Told(np.where(rng.random() < 0.5, noise, np.nan), [None] * len(h))
    seen = decorrelate(y * at, pattern, told)
    return [
        _example(
            h[beams.some], beams, batches.take(seen, beams.some), pattern, levels, rng
        )._replace(share=len(beams.b) / len(h))
        for beams in beamspace.to_beams(seen, pattern)
    ]


def _snr_shares(entries: int) -> tuple[float, ...]:
    """Large grids work at lower SNR than small ones."""
    return (0.65, 0.3, 0.05) if entries > 3000 else (0.35, 0.6, 0.05)


@lru_cache(maxsize=_PATTERNS)
def _pattern(index: int, most_ports: int, widest: int) -> Pattern:
    rng = np.random.default_rng(index)
    while True:
        n_tx = min(rng.choice(_PORTS, p=_PORT_SHARES), most_ports)
        low, high = (
            (200, 800) if rng.random() < 0.45 else (12, 300) if rng.random() < 0.7 else (12, 3300)
        )
        n_sc = math.exp(rng.uniform(math.log(low), math.log(high)))
        n_sc = min(12 * round(n_sc / 12) if rng.random() < 0.85 else round(n_sc), widest)
        pilots = pilot_patterns.draw(n_tx, n_sc, rng)
        symbols = np.flatnonzero(pilots.any((0, 2)))
        try:
            if pilots.any((1, 2)).all():
                return analyse(scrambling.split(pilots[:, symbols])[0], symbols, pilots.shape[1])
        except InputError:
            continue


def _example(
    h: Complex, beams: Beams, seen: Seen, pattern: Pattern, levels: Levels, rng: np.random.Generator
) -> Example:
    step = -(-h.shape[4] // _SCORED_SUBCARRIERS)
    some = np.flatnonzero(
        coverage.covered(np.abs(pattern.pilots).sum((0, 1)) > 0)[pattern.margin : -pattern.margin]
    )
    some = some[rng.integers(min(step, len(some))) :: step]
    places, weighed = some + pattern.margin, seen.explained.weighed
    positions = pattern.positions[places]
    undo = turns(weighed.centre[:, None] * positions) * seen.explained.rotation[:, places].conj()
    undo /= np.sqrt(seen.power, dtype="f")[:, None]
    both = h[..., some] * undo[:, None, None, None], seen.explained.posterior.h[..., places]
    truth, explained = (
        (beams.antennas @ values.reshape(*h.shape[:2], -1)).reshape(*h.shape[:2], -1, len(some))
        for values in (blend.by_mode(channel, seen, pattern) for channel in both)
    )
    reach = squared(seen.motion.weights[..., : seen.motion.kept[0]]).mean(2)
    return Example(
        beams,
        pattern.kernel,
        levels.k_hat(1 / seen.snr),
        turns(beams.delays[..., None] * (positions / -pattern.n_fft)),
        truth,
        explained,
        (seen.error * len(pattern.pilots)).astype("f"),
        reach.clip(0.5, 4).astype("f"),
        1.0,
    )
