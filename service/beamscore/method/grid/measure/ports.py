"""A port's power, and the centre and spread of its delays and Doppler shifts."""

import numpy as np

from beamscore.method.grid.layout import coverage
from beamscore.method.ndarrays import TINY, Complex, Flags, Integer, Real, squared


def power(fit: Complex, residual: Complex, sent: Complex) -> Real:
    """From the port's share of y and what all ports leave, [grids, n_rx, its elements].

    A posterior mean is shrunk by as much as y is noisy, so their product is free of both.
    """
    product = (fit.conj() * (fit + residual)).real.mean(1, float).sum(1)
    found: Real = np.maximum(product, 0) / squared(sent).sum(dtype=float)
    return found


def over_frequency(h: Complex, err_var: Real, sends: Flags, symbols: Integer) -> tuple[Real, Real]:
    """Delay and its spread, of h [grids, n_rx, n_sym, n_sc]. `sends` is [symbols, n_sc]."""
    band = coverage.spanned(np.logical_or.reduce(sends))
    first, rows = np.flatnonzero(band[:-1] & band[1:]), symbols[sends.any(1)]
    sums = [_sums(h[:, :, s, first], h[:, :, s, first + 1], err_var[:, s, first]) for s in rows]
    turn, spread = _moments(np.sum(sums, 0))
    return -turn, spread


def over_time(h: Complex, err_var: Real, sends: Flags, symbols: Integer) -> tuple[Real, Real]:
    """Likewise the frequency offset and the Doppler spread, from the first pilot to the last."""
    band, rows = np.flatnonzero(sends.any(0)), symbols[sends.any(1)]
    sums = [
        _sums(h[:, :, s, band], h[:, :, s + 1, band], err_var[:, s, band])
        for s in range(rows[0], rows[-1])
    ]
    return _moments(np.sum(sums, 0) + np.zeros((4, len(h))))


def _sums(here: Complex, onward: Complex, err_var: Real) -> Complex:
    """Their product, their energies and the error's. A spread lies in the last digits of ρ."""
    a, b = (x.reshape(len(x), x[0].size).astype(complex) for x in (here, onward))
    error = err_var.sum(1, float) * here.shape[1]
    return np.array([np.vecdot(a, b), np.vecdot(a, a), np.vecdot(b, b), error])


def _moments(sums: Complex) -> tuple[Real, Real]:
    """arg ρ and √(2 − 2·|ρ|) in cycles, or NaN where the estimate is no larger than its error."""
    here, onward, error = sums[1:].real
    rho = np.where(here > error, sums[0] / (np.sqrt(here * onward) + TINY), np.nan)
    return np.angle(rho) / (2 * np.pi), np.sqrt(np.maximum(2 - 2 * np.abs(rho), 0)) / (2 * np.pi)
