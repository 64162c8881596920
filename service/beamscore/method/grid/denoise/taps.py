"""Paths between the spectrum's delays, each as a few coefficients round the nearest.

A path that the prior has in its right place is one unknown; on the delays alone, three or four.
T, whose columns are the paths, is banded, and `taps` [grids, TAPS, delays] are its diagonals.
"""

import numpy as np

from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real

FURTHEST = 1.25  # That a path may be shifted, in delays.
_LAGS = np.arange(-3, 4)
_BAND = 0.26  # In cycles per delay: they are twice oversampled.


def _polynomials() -> Real:
    """[powers of the shift, taps], fitted over the band. No shift is the delay itself."""
    band, shifts = np.linspace(-_BAND, _BAND, 53), np.linspace(-FURTHEST, FURTHEST, 51)
    on_delays, between = (np.exp(2j * np.pi * np.outer(band, at)) for at in (_LAGS, shifts))
    change = np.linalg.lstsq(on_delays, between)[0].real.T - (_LAGS == 0)
    fitted = np.linalg.lstsq(np.vander(shifts, 7, increasing=True)[:, 1:], change)[0]
    return np.vstack([_LAGS == 0, fitted]).astype(np.float32)


POLYNOMIALS = _polynomials()


def taps_of(polynomials: Real, shift: Real, delays: Integer) -> Real:
    """For [grids, delays]. A tap on a delay that was left out is zero."""
    taps = np.zeros((len(shift), len(_LAGS), shift.shape[1]), np.float32)
    for coefficients in polynomials[::-1]:
        taps = taps * shift[:, None] + coefficients[:, None]
    others = delays.take(np.arange(shift.shape[1]) + _LAGS[:, None], 1, mode="clip")
    taps *= others - delays[:, None] == _LAGS[:, None]
    return taps


@compiled
def gather_paths(taps: Real, x: Complex) -> Complex:
    """Tᵀ·x for rows [grids, rows, delays]."""
    out = np.zeros_like(x)
    for tap, own, other in _diagonals(taps):
        out[..., own] += tap * x[..., other]
    return out


@compiled
def spread(taps: Real, amounts: Complex) -> Complex:
    """T·amounts, likewise."""
    out = np.zeros_like(amounts)
    for tap, own, other in _diagonals(taps):
        out[..., other] += tap * amounts[..., own]
    return out


def _diagonals(taps: Real) -> list[tuple[Real, slice, slice]]:
    count = taps.shape[2]
    ends = [(max(-lag, 0), max(lag, 0)) for lag in _LAGS.tolist()]
    return [
        (taps[:, i, None, low : count - high], slice(low, count - high), slice(high, count - low))
        for i, (low, high) in enumerate(ends)
        if low + high < count
    ]
