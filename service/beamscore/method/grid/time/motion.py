"""The explanations of a port's change over time, and the few modes that it then has.

Each is a Doppler spread under one of `factors`. They are weighed on the strongest delays of the
whole band, and their weighted covariance gives the modes, and the channel between the pilots.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.layout.pattern import Moments, Pattern
from beamscore.method.grid.memory import remembered
from beamscore.method.grid.time import evidence, factors, implied
from beamscore.method.grid.time.evidence import Limits
from beamscore.method.grid.time.factors import Ramps
from beamscore.method.grid.time.tables import MOST_MODES, Tables, belief, tables
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, strongest

_MOST_STREAMS = 96
UNLIKELY = 1e-3  # A weight that is not worth the work.


class Motion(NamedTuple):
    """Each field is [grids, ports, ...], but the first. Modes come strongest first."""

    kept: Integer  # [grids]: the modes that are worth keeping. The others' are zeros.
    modes: Complex  # [..., modes, rows]: orthonormal, from the rows of the spectrum.
    shares: Real  # [..., modes]: of the power.
    weights: Complex  # [..., n_sym, modes]: from the modes to the channel.
    unexplained: Real  # [..., n_sym]: the share of the power that they cannot tell.
    aliased: Real  # The weight of motion that is too fast for the pilots.
    offset: Real  # Cycles per symbol.


class Plan(NamedTuple):
    """What the pilots, the count of antennas and the caller's Doppler shift fix."""

    moments: Moments
    limits: Limits
    ramps: Ramps
    table: Tables
    belief: Real  # [ports, spreads]
    modes: int  # The most.
    faintest: float  # That is kept: its SNR at the strongest delay, times the root of the antennas.


def weigh(spectrum: Complex, start: Integer, pattern: Pattern, doppler: float | None) -> Motion:
    """For [grids, antennas, ports, rows, the window and its halo], in noise of variance 1.

    The window's `start` is counted from that of a moment's own.
    """
    if len(pattern.moments.times) == 1:
        return _lone(pattern, doppler, len(spectrum))
    return motion_of(spectrum, start, _plan(pattern, spectrum.shape[1], doppler))


@remembered
def _plan(pattern: Pattern, antennas: int, doppler: float | None) -> Plan:
    moments, limits = pattern.moments, evidence.limits(pattern, antennas)
    modes = min(MOST_MODES, len(moments.times), max(_MOST_STREAMS // len(pattern.pilots), 1))
    believed = tables(pattern), belief(pattern, doppler)
    faintest = min(len(moments.times) / 10, 1.0)  # Many moments have many modes of noise alone.
    return Plan(moments, limits, factors.ramps(moments.times), *believed, modes, faintest)


@compiled
def motion_of(spectrum: Complex, start: Integer, plan: Plan) -> Motion:
    (times, amplitude, merging, _), table = plan.moments, plan.table
    z, power, seen = evidence.strongest_looks(spectrum, start, merging, plan.limits)
    fitted, peak = factors.fit(seen, plan.moments, plan.ramps), power[..., :1] * z.shape[3] ** 0.5
    likelihood = evidence.likelihoods(z, power, fitted.values, table, amplitude)
    weights = evidence.weights_of(likelihood, fitted.belief, plan.belief)
    free = weights[:, :, 2:].sum((2, 3))
    free[free < UNLIKELY] = 0
    covariance, cross, own = implied.moment_covariances(
        _decided(weights), fitted.values, fitted.shift, table.correlation, times, amplitude
    )
    own *= (free > 0)[..., None, None]
    ridge, smooth = np.eye(len(times)) * UNLIKELY / peak[..., None], 1 - free[..., None, None]
    cross = smooth * cross + cross @ np.linalg.solve(covariance + ridge, own)
    shares, vectors = strongest(smooth * covariance + own, plan.modes)
    shares = np.maximum(shares, 0)
    kept = np.sum(shares * peak > plan.faintest, 2).max(1, initial=1)
    vectors *= np.arange(plan.modes) < kept[:, None, None, None]
    modes, to_symbols = vectors.conj().mT.astype("F") @ merging, cross @ vectors
    doubts = implied.doubts(weights, free, kept, fitted, table)
    return Motion(kept, modes, shares, to_symbols / (shares[:, :, None] + 1e-9), *doubts)


def _decided(weights: Real) -> Real:
    """The weights that the estimate follows.

    A mean of covariances is ruled by the fastest in it, as a mean of estimates would not be. So
    the likely spreads count for more. And a channel that is new in every symbol has nothing to
    say between the pilots, so it must be far likelier than any that has.
    """
    decided = weights.copy()
    smooth = np.square(weights[:, :, :2], out=decided[:, :, :2])
    smooth[..., -1] *= UNLIKELY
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
