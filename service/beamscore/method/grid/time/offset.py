"""A frequency offset that turns the phase within a burst of pilot symbols.

The symbols of a burst are taken to meet one channel, so a turn among them leaks from port to port.
It shows wherever a subcarrier has more pilot symbols than its ports need: the likeliest turn puts
the most of y into the span of the pilots. For two equal symbols that is Moose's estimator.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.layout.pieces import Piece
from beamscore.method.grid.layout.repeats import Repeats
from beamscore.method.ndarrays import Complex, Integer, Real
from beamscore.method.stopwatch import stage

_RATES = np.linspace(-1.2, 1.2, 97)  # Radians per symbol. A larger one is a wrong cover code.
_SURE = 4.5  # Deviations. A smaller turn leaks little, and is left to `motion`.
_FAINTEST = 1e-3
_NONE = 0.0, 0.0


class Turn(NamedTuple):
    rate: Real  # [grids], in radians per symbol.
    variance: Real

    def undone(self, y: Complex, symbols: Integer) -> Complex:
        """For y [grids, antennas, symbols, subcarriers]."""
        if not np.count_nonzero(self.rate):
            return y
        return y * np.exp(-1j * self.rate[:, None, None, None] * symbols[:, None]).astype(y.dtype)


@stage("decorrelate")
def undo(y: Complex, piece: Piece) -> tuple[Turn, Complex, Complex | None]:
    """Each grid's turn, and without it the piece's own elements of y, and its tracking pilots."""
    found = [_NONE if piece.repeats is None else _find(one, piece.repeats) for one in y]
    turn, tones = Turn(*map(np.array, zip(*found, strict=True))), None
    if piece.tracking is not None:
        tones = turn.undone(piece.tracking[1].of(y).astype(complex), piece.tracking[0].symbols)
    own = y if piece.elements is None else piece.elements.of(y)
    return turn, turn.undone(own, piece.pattern.symbols), tones


def _find(y: Complex, repeats: Repeats) -> tuple[float, float]:
    """The turn of y [antennas, rows, band], unless chance could have caused it."""
    rows, columns, outside, first, second, lags, weights = repeats
    values = y.transpose(1, 2, 0)[rows, columns].astype(complex)
    terms = np.vecdot(values[first], values[second]) * weights
    sums = np.bincount(lags, terms.real) + 1j * np.bincount(lags, terms.imag)
    rate, curvature = _likeliest(sums)
    if not _FAINTEST < abs(rate) < _RATES[-1]:
        return _NONE

    terms *= np.exp(-1j * rate * lags)
    fit = float(terms.real.sum())
    noise = max(outside @ np.vecdot(values, values).real - 2 * fit, 0) / (len(y) * outside.sum())
    # White noise gives the slope the first variance. An interferer or motion gives it more.
    products = len(y) * noise * np.sum(np.square(np.abs(lags * weights)))
    slopes = np.bincount(columns[first], lags * terms.imag) / curvature
    variance = max(noise / curvature * (1 + products / curvature) / 2, slopes @ slopes)
    gain = 2 * (fit - sums.real.sum()) / curvature  # For a small turn, its square.
    sure = min(gain, 1 / lags.min() ** 2) > _SURE**2 * variance
    return (rate, float(variance)) if sure else _NONE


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
