"""The explanations of a port's change over time, and the few modes that it then has.

Each is a Doppler spread under one of `factors`. They are weighed on the strongest delays of the
whole band, and their weighted covariance gives the modes, and the channel between the pilots.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import DRIVING
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.memory import remembered
from beamscore.method.grid.time import evidence
from beamscore.method.grid.time.implied import moment_covariances, motion_doubts
from beamscore.method.grid.time.tables import MOST_MODES, tables
from beamscore.method.ndarrays import Complex, Integer, Real

_MOST_STREAMS = 96
_UNLIKELY = 1e-3  # A weight that is not worth the work.


class Motion(NamedTuple):
    """Each field is [grids, ports, ...], but the first. Modes come strongest first."""

    kept: Integer  # [grids]: the modes that stand above the noise.
    modes: Complex  # [..., modes, rows]: orthonormal, from the rows of the spectrum.
    shares: Real  # [..., modes]: of the power.
    weights: Complex  # [..., n_sym, modes]: from the modes to the channel.
    unexplained: Real  # [..., n_sym]: the share of the power that they cannot tell.
    aliased: Real  # The weight of motion that is too fast for the pilots.
    offset: Real  # Cycles per symbol.


def weigh(spectrum: Complex, start: Integer, pattern: Pattern, doppler: float | None) -> Motion:
    """For [grids, antennas, ports, rows, the window from `start` and its halo], in noise of 1."""
    (grids, antennas, ports), (times, amplitude, merging, _) = spectrum.shape[:3], pattern.moments
    if len(times) == 1:
        return _lone(pattern, doppler, grids)
    weights, factors, strongest = evidence.weigh(spectrum, start, pattern, doppler)
    table, peak = tables(pattern), strongest[..., None] * antennas**0.5
    free = np.add.reduce(weights[:, :, 2:], (2, 3))
    free[free < _UNLIKELY] = 0
    covariance, cross, own = moment_covariances(
        _decided(weights), factors.values, factors.shift, table.correlation, times, amplitude
    )
    if np.count_nonzero(free):
        own *= (free > 0)[..., None, None]
        ridge, smooth = np.eye(len(times)) * _UNLIKELY / peak[..., None], 1 - free[..., None, None]
        cross = smooth * cross + cross @ np.linalg.solve(covariance + ridge, own)
        covariance = smooth * covariance + own
    shares, vectors = np.linalg.eigh(covariance)
    first = np.s_[..., : -1 - min(MOST_MODES, max(_MOST_STREAMS // ports, 1)) : -1]
    shares, vectors = np.maximum(shares[first], 0), vectors[first]
    kept = np.maximum.reduce(np.add.reduce(shares * peak > 1, 2), 1, initial=1)
    known = weights, free, kept, factors.blur, factors.shift, factors.sharpness, table.unexplained
    doubts = motion_doubts(*known, table.gap, table.between, table.beyond, table.too_fast, DRIVING)
    modes = vectors.conj().mT.astype(np.complex64) @ merging
    return Motion(kept, modes, shares, cross @ vectors / (shares[:, :, None] + 1e-9), *doubts)


def _decided(weights: Real) -> Real:
    """The weights that the estimate follows.

    A mean of covariances is ruled by the fastest in it, as a mean of estimates would not be. So
    the likely spreads count for more. And a channel that is new in every symbol has nothing to
    say between the pilots, so it must be far likelier than any that has.
    """
    decided = weights.copy()
    smooth = np.square(weights[:, :, :2], out=decided[:, :, :2])
    smooth[..., -1] *= _UNLIKELY
    smooth /= np.add.reduce(smooth, (2, 3), keepdims=True)
    return decided


@remembered
def _lone(pattern: Pattern, doppler: float | None, grids: int) -> Motion:
    """For pilots at one moment, which show no motion."""
    lags = np.abs(2 * np.arange(pattern.n_sym) - pattern.moments.times)
    spread = np.array([priors.WALKING if doppler is None else doppler])
    kept = priors.jakes(spread / 2, lags).repeat(len(pattern.pilots), 0)
    ones, none = np.ones((len(kept), 1)), np.zeros(len(kept))
    modes, left = pattern.moments.merging.astype(np.complex64), np.maximum(1 - kept**2, 0)
    fields = 1, modes, ones, kept[..., None] + 0j, left, none, none
    return Motion(*(np.array([field] * grids) for field in fields))
