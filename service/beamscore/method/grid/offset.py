"""A frequency offset that turns the phase within a burst of pilot symbols.

The symbols of a burst are taken to meet one channel, so a turn among them leaks from port to port.
It shows wherever a subcarrier has more pilot symbols than its ports need: the likeliest turn puts
the most of y into the span of the pilots. For two equal symbols that is Moose's estimator.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import ports
from beamscore.method.ndarrays import Complex, Flags, Integer, Real
from beamscore.method.stopwatch import stage

_LONGEST = 12  # Symbols that are held against each other.
_TRAINING = 8  # A longer burst has modes enough to follow a turn.
_RATES = np.linspace(-1.2, 1.2, 97)  # Radians per symbol. A larger one is a wrong cover code.
_SURE = 4.5  # Deviations.
_FAINTEST = 1e-3


class Repeats(NamedTuple):
    """The projectors onto the span of each subcarrier's pilots, as their entries that count."""

    rows: Integer  # [elements]: where they are in y.
    columns: Integer
    outside: Real  # The complement's diagonal.
    first: Integer  # [pairs]: two of those elements, on one subcarrier.
    second: Integer
    lags: Integer  # The symbols between them.
    weights: Complex

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)


class Turn(NamedTuple):
    rate: float  # Radians per symbol.
    variance: float

    def undone(self, y: Complex, symbols: Integer) -> Complex:
        """For y [antennas, symbols, subcarriers]."""
        return y * np.exp(-1j * self.rate * symbols[:, None]).astype(y.dtype) if self.rate else y


NONE = Turn(0.0, 0.0)


def describe(pilots: Complex, symbols: Integer, tracking: Flags) -> Repeats | None:
    """For pilots [n_tx, rows of y, band], unless they cannot show a turn or need not."""
    sends: Flags = np.logical_or.reduce(pilots != 0)
    outside, pairs = np.zeros(sends.shape), []
    for rows in _runs(symbols, np.count_nonzero(sends, 1) > 0, tracking):
        columns = np.flatnonzero(sends[rows].sum(0) > 1)
        sent = pilots[:, rows[:, None], columns].T.astype(complex)
        sent /= np.maximum(np.linalg.norm(sent, axis=1, keepdims=True), 1e-30)
        gram = sent @ sent.conj().mT
        projector = np.linalg.solve(gram + 1e-9 * np.eye(len(rows)), gram)
        outside[rows[:, None], columns] = (sent.any(2) - projector.diagonal(0, 1, 2).real).T
        k, a, b = np.nonzero(np.abs(np.triu(projector, 1)) > _FAINTEST)
        pairs.append((rows[a], rows[b], columns[k], projector[k, a, b]))
    if not any(len(pair[0]) for pair in pairs):
        return None
    a, b, k, weights = map(np.concatenate, zip(*pairs, strict=True))
    used, places = np.unique(np.ravel_multi_index(([a, b], k), sends.shape), return_inverse=True)
    rows, columns = np.unravel_index(used, sends.shape)
    first, second = places
    lags = symbols[b] - symbols[a]
    return Repeats(rows, columns, outside.take(used), first, second, lags, weights)


def _runs(symbols: Integer, used: Flags, tracking: Flags) -> list[Integer]:
    """The rows of each burst, with those of the tracking pilots near it."""
    bursts = ports.bursts(symbols[used & ~tracking])
    if sum(map(len, bursts)) == 1 or max(map(len, bursts)) > _TRAINING:
        return []
    rows = np.flatnonzero(used)
    apart = np.array([np.abs(symbols[rows, None] - burst).min(1) for burst in bursts])
    order = np.argsort(apart.min(0), kind="stable")
    runs = (rows[order[apart.argmin(0)[order] == i][:_LONGEST]] for i in range(len(bursts)))
    return [np.sort(run) for run in runs if len(run) > 1]


@stage("decorrelate")
def find(y: Complex, repeats: Repeats) -> Turn:
    """The turn of y [antennas, rows, band], unless chance could have caused it."""
    rows, columns, outside, first, second, lags, weights = repeats
    values = y.transpose(1, 2, 0)[rows, columns].astype(complex)
    terms = np.vecdot(values[first], values[second]) * weights
    sums = np.bincount(lags, terms.real) + 1j * np.bincount(lags, terms.imag)
    rate, curvature = _likeliest(sums)
    if not _FAINTEST < abs(rate) < _RATES[-1]:
        return NONE

    terms *= np.exp(-1j * rate * lags)
    fit = float(terms.real.sum())
    noise = max(outside @ np.vecdot(values, values).real - 2 * fit, 0) / (len(y) * outside.sum())
    # White noise gives the slope the first variance. An interferer or motion gives it more.
    products = len(y) * noise * np.sum(np.square(np.abs(lags * weights)))
    slopes = np.bincount(columns[first], lags * terms.imag) / curvature
    variance = max(noise / curvature * (1 + products / curvature) / 2, slopes @ slopes)
    gain = 2 * (fit - sums.real.sum()) / curvature  # For a small turn, its square.
    sure = min(gain, 1 / lags.min() ** 2) > _SURE**2 * variance
    return Turn(rate, float(variance)) if sure else NONE


def _likeliest(sums: Complex) -> tuple[float, float]:
    """The rate that makes the sums by lag most nearly real, and the sharpness of that peak."""
    lags = np.arange(len(sums))
    fits = (np.exp(-1j * np.outer(_RATES, lags)) @ sums).real
    # Pilots some symbols apart fit several rates alike, of which the least is taken.
    rate = float(_RATES[np.argmax(fits - 0.05 * np.abs(sums).sum() * np.abs(_RATES))])
    for _ in range(3):
        turned = sums * np.exp(-1j * rate * lags)
        curvature = float(lags**2 @ turned.real)
        if not curvature > 0:
            return 0.0, 0.0
        rate += float(lags @ turned.imag) / curvature
    return rate, curvature
