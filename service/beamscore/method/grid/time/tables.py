"""What each Doppler spread implies for a pattern's moments, and for the symbols between them."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import ANEW, WALKING
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Array, Flags, Integer, Real

MOST_MODES = 24
_ALIASED = 0.28  # Doppler spread times the gap, at which its two sides correlate by 0.35.
_RATIO = 1.5  # From one spread to the next.
_TURNING = 0.25  # Cycles within the grid. From there the spectrum's edge needs finer steps.


class Tables(NamedTuple):
    spreads: Real
    correlation: Real  # [spreads, lags], by half symbols.
    values: Real  # [ports, spreads, rank]: the eigenvalues of the moments' covariance.
    vectors: Real  # [ports, moments, spreads · rank]
    unexplained: Real  # [ports, modes kept, spreads, n_sym]: the deviation that they leave.
    gap: Real  # [ports]: the longest between moments, in symbols.
    between: Real  # [ports, n_sym]: from 0 at the pilots to 1 half way across such a gap.
    beyond: Real  # [n_sym]: the squared radians for each cycle per symbol, from the outermost.
    too_fast: Flags  # [ports, spreads]: for that gap.


@remembered
def tables(pattern: Pattern) -> Tables:
    times, amplitude = pattern.moments[:2]
    slowest = min(1 / 2, 0.004 / pattern.n_sym / WALKING)
    spreads = WALKING * _RATIO ** np.arange(math.floor(math.log(slowest, _RATIO)), 17)
    quick = np.outer(
        spreads[spreads * pattern.n_sym > _TURNING], _RATIO ** np.array([1 / 3, 2 / 3])
    )
    spreads = np.sort(np.r_[spreads, quick.ravel()])
    spreads = np.r_[0, spreads[spreads * np.diff(times).min(initial=28) < 2], ANEW]
    correlation = priors.jakes(spreads / 2, np.arange(2 * pattern.n_sym))
    correlation[-1, 1] = 1
    distinct, which = np.unique(amplitude.round(6), axis=0, return_inverse=True)
    ports = [_port(own, times, correlation) for own in distinct]
    values, vectors, left, gap, between = (np.array(f)[which] for f in zip(*ports, strict=True))
    every = np.arange(pattern.n_sym)
    beyond = np.square(2 * np.pi * (every - np.clip(every, times[0] / 2, times[-1] / 2)))
    fast = spreads * gap[:, None] > _ALIASED
    return Tables(spreads, correlation.copy(), values, vectors, left, gap, between, beyond, fast)


def _port(amplitude: Real, times: Integer, correlation: Real) -> tuple[Array, ...]:
    every, sends = np.arange(0, correlation.shape[1], 2), amplitude > 0
    cross = correlation[:, np.abs(every[:, None] - times)] * amplitude
    covariance = correlation[:, np.abs(times[:, None] - times)] * np.outer(amplitude, amplitude)
    values, vectors = np.linalg.eigh(covariance)
    values, vectors = np.maximum(values[:, ::-1], 0), vectors[..., ::-1]
    told = np.square(cross @ vectors[..., :MOST_MODES]) / (values[:, None, :MOST_MODES] + 1e-11)
    unexplained = np.sqrt(np.maximum(1 - told.cumsum(2), 0)).transpose(2, 0, 1)
    gap = np.diff(times[sends]).max(initial=2) / 2
    distance = np.abs(every[:, None] - times[sends]).min(1)
    return (
        values.astype(np.float32),
        vectors.swapaxes(0, 1).reshape(len(times), -1).astype(np.float32),
        unexplained.astype(np.float32),
        gap,
        np.minimum(distance / gap, 1) ** 2,
    )


def belief(pattern: Pattern, doppler: float | None) -> Real:
    """[ports, spreads]. A lone moment is taken to meet a walking pace, unless the caller says."""
    spreads = tables(pattern).spreads
    lone = priors.motion(spreads, WALKING if doppler is None else doppler)
    several = np.count_nonzero(pattern.moments.amplitude, 1)[:, None] > 1
    return np.where(several, priors.motion(spreads, doppler), lone)
