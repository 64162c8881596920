"""Arrays other than the two regular ones that the beamspace assumes, told from one matrix."""

from functools import lru_cache
from statistics import median
from typing import NamedTuple

import numpy as np

from beamscore.method.checks.screen import CLEAR, concentration
from beamscore.method.kernels.snapshot_beams import steering
from beamscore.method.ndarrays import TINY, Complex, Integer, Real, energy, mean_power
from beamscore.method.snapshot.floor import FEWEST_BEAMS
from beamscore.method.stopwatch import stage

# Sparsity is a rough guide to the port order, and the network's own error has the last word.
_WORTH_A_TRY, _BOTH_ENDS = 0.87, 1.4
_UNEQUAL = 6.0  # A ratio of power that one terminal's antennas seldom have.


class Layout(NamedTuple):
    users: list[slice]  # Of the shorter side: columns on an uplink, rows on a downlink.
    rows: Integer | slice = slice(None)  # An order of the ports that is worth a try.
    columns: Integer | slice = slice(None)
    calibrated: bool = True


@stage("beamspace")
def recognise(z: Complex, noise: float) -> Layout | None:
    """What the decorrelated matrix z shows, or None if the usual layout will do."""
    whole, total = [slice(None)], mean_power(z.astype(complex))
    if not total > TINY:
        return None
    z = (z * total**-0.5).astype(np.complex64)
    tall = z if len(z) >= z.shape[1] else z.T
    spectrum = np.square(np.abs(_oversampled(len(tall)) @ tall))
    beams = spectrum.sum(1)
    by_row = max(beams[::2] @ beams[::2], beams[1::2] @ beams[1::2])
    diagonal, norm = concentration(by_row, energy(tall.conj().T @ tall), z.size, *tall.shape)
    spread_out = diagonal < max((0.04 + 3 / max(z.shape)) * norm, 0.7 / z.size)
    if spread_out and (norm > 15 / z.size or _has_hidden_path(tall)):
        return Layout(whole, calibrated=False)
    users = (
        _users(spectrum * min(float(total) / noise, 1e12)) if len(tall) >= FEWEST_BEAMS else whole
    )
    if len(users) > 1:
        return Layout(users)
    if norm < CLEAR / z.size:
        return None
    orders = [(rows, columns) for rows in _orders(len(z)) for columns in _orders(z.shape[1])]
    if len(orders) == 1:
        return None
    across = [_oversampled(len(z)) @ z[rows] for rows in _orders(len(z))]
    powers = np.square(np.abs(np.stack(across)[:, None] @ _reordered(z.shape[1])))
    scores = np.vecdot(flat := powers.reshape(len(orders), -1), flat).tolist()
    best = 1 + int(np.argmax([*scores[1:-1], _BOTH_ENDS * scores[-1]]))
    return Layout(whole, *orders[best]) if scores[best] > _WORTH_A_TRY * scores[0] else None


def _has_hidden_path(z: Complex) -> bool:
    """Whether a tall z of unit power has a singular value above the noise, and no beam for it."""
    strongest = np.linalg.eigvalsh(z.conj().T @ z)[-1]
    edge = (len(z) ** 0.5 + z.shape[1] ** 0.5) ** 2
    return bool(
        strongest > 1.02 * edge
        and _spectrum(z).max() < np.log(z.size) + 5 + 0.05 * (strongest - edge)
    )


def _users(spectrum: Real) -> list[slice]:
    """Runs of columns that come from the same angles. `spectrum` is over the noise variance."""
    bins, count = spectrum.shape
    mean = spectrum.sum(0) / bins
    power = np.maximum(mean - 1, 3 / (bins / 2) ** 0.5)
    shapes = _smoothing(bins) @ spectrum - mean
    products = shapes.T @ shapes
    # Noise adds to each column's product with itself alone, and hides the shape of a weak one.
    noise = 0.27 * bins * (1 + 2 * np.maximum(mean - 1, 0))
    clear = products.diagonal() > 4 * noise
    norms = np.sqrt(np.maximum(products.diagonal() - noise, noise))
    alike = products / np.outer(norms, norms)
    starts = [0]
    for t, row in enumerate(alike.tolist()[1:], 1):
        run = slice(starts[-1], t)
        if (likeness := max(row[run])) >= 0.5:
            continue
        ratio = power[t] / median(power[run].tolist())
        if max(ratio, 1 / ratio) > _UNEQUAL or (likeness < 0.15 and clear[t] and clear[run].any()):
            starts.append(t)
    if len(starts) > max(count / 3, 2):
        starts = list(range(count))
    return [slice(*ends) for ends in zip(starts, [*starts[1:], count], strict=True)]


@lru_cache(maxsize=16)
def _smoothing(bins: int) -> Real:
    return np.mean([np.roll(np.eye(bins, dtype=np.float32), s, 0) for s in range(-3, 4)], 0)  # type: ignore[no-any-return]


@lru_cache(maxsize=16)
def _reordered(n: int) -> Complex:
    """The oversampled DFT [n, 2n] of the columns in each of their orders."""
    return np.stack([np.eye(n, dtype=np.complex64)[:, o] @ _oversampled(n).T for o in _orders(n)])


@lru_cache(maxsize=16)
def _orders(n: int) -> list[Integer | slice]:
    """As given, and with the two halves interleaved, as for polarisations that come in turn."""
    return [slice(None)] if n % 2 or n < 8 else [slice(None), np.arange(n).reshape(2, -1).T.ravel()]


def _spectrum(z: Complex) -> Real:
    power: Real = np.square(np.abs(_oversampled(len(z)) @ z @ _oversampled(z.shape[1]).T))
    return power


@lru_cache(maxsize=16)
def _oversampled(n: int) -> Complex:
    return np.asarray(steering(np.arange(2 * n) / 2, n) / n**0.5, np.complex64)
