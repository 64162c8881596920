"""Pilot patterns drawn at random, from the families that standards and simulators use."""

import numpy as np

from beamscore.method.ndarrays import Complex

_SLOTS = ((0,), (2, 11), (2, 7, 11), (0, 4, 7, 11), (2, 5, 8, 11), (3, 9), tuple(range(12)))
_SLOT_SHARES = (0.5, 0.25, 0.08, 0.08, 0.05, 0.015, 0.025)


def draw(n_tx: int, n_sc: int, rng: np.random.Generator) -> Complex:
    """[n_tx, n_sym, n_sc]. With few subcarriers for its ports, it may be one that is refused."""
    bursts = _SLOTS[rng.choice(len(_SLOTS), p=_SLOT_SHARES)]
    double = n_tx > 4 or (rng.random() < 0.12 and len(bursts) <= 2)
    bursts = bursts if not double or (len(bursts) <= 2 and n_tx <= 8) else bursts[:1]
    covers = 2 if double and n_tx > 1 and (n_tx > 4 or rng.random() < 0.8) else 1
    burst = _symbol(-(-n_tx // covers), n_sc, rng)
    in_time = np.array([[1, 1], [1, -1]])[:covers, : 1 + double]
    burst = (in_time[:, None, :, None] * burst[:, None]).reshape(-1, 1 + double, n_sc)[:n_tx]
    pilots = np.zeros(
        (n_tx, max(bursts[-1] + 1 + double, 14 * (bursts[-1] > 0)), n_sc), np.complex64
    )
    gaps = np.diff(np.flatnonzero(burst[0, 0]))
    stagger = int(gaps.max(initial=0)) // 2 if rng.random() < 0.15 * len(bursts) - 0.2 else 0
    for i, symbol in enumerate(bursts):
        pilots[:, symbol : symbol + 1 + double] = np.roll(burst, i % 2 * stagger, 2)
    if rng.random() < 0.01:  # Sequences that are only roughly orthogonal.
        pilots *= _qpsk(pilots.shape, rng)
    return _with_holes(pilots * _qpsk(pilots.shape[1:], rng), rng)


def _symbol(n_tx: int, n_sc: int, rng: np.random.Generator) -> Complex:
    port, subcarrier, kind = np.arange(n_tx)[:, None], np.arange(n_sc), rng.random()
    if kind < 0.13 or n_tx > 8:  # Pairs of neighbours under a cover code.
        period = max(6, n_tx + n_tx % 2)
        pairs: Complex = (subcarrier % period // 2 == port // 2) * (-1.0) ** (port * subcarrier)
        return pairs
    if kind < 0.15:  # At random.
        owner = rng.integers(n_tx * rng.integers(1, 3) + 1, size=n_sc)
        return np.asarray(owner == port, complex)
    shifts = min(n_tx, rng.choice([1, 2, 4], p=[0.3, 0.62, 0.08]))
    combs = -(-n_tx // shifts)
    spacing = max(combs, min(rng.choice([1, 1, 2, 2, 2, 2, 2, 3, 4, 6, 6, 8, 12]), 12 // shifts**2))
    offset = port // shifts * (spacing // combs)
    shifted = np.exp(2j * np.pi * port * (subcarrier // spacing) / shifts)
    combed: Complex = (subcarrier % spacing == offset) * shifted
    return combed


def _with_holes(pilots: Complex, rng: np.random.Generator) -> Complex:
    n_sc, kind = pilots.shape[2], rng.random()
    if kind < 0.04:  # A null at DC that takes a pilot.
        pilots[..., n_sc // 2] = 0
    elif kind < 0.08:  # One that moves the upper half.
        pilots = np.insert(pilots, n_sc // 2, 0, 2)[..., :n_sc]
    return pilots


def _qpsk(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    return np.array([1, 1j, -1, -1j], np.complex64)[rng.integers(4, size=shape)]
