"""The eigenvectors of a tile's covariance under each explanation, worked out when first needed.

With them, the likelihood of every SNR is a sum over eigenvalues, and a timing is a phase ramp.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import SNRS, Profile
from beamscore.method.grid.layout.tiles import Kind
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Complex, Integer, Real, turns

# A profile, a Doppler spread, and the onsets at which they are tried.
Entry = tuple[Profile, float, tuple[float, ...]]
_NEGLIGIBLE = 1e-2 / SNRS[-1]  # An eigenvalue that is far below the noise at any SNR.


class Eigen(NamedTuple):
    values: Real
    vectors: Complex  # [elements, values]


class Bank(NamedTuple):
    vectors: Complex  # [elements, columns], conjugated, and then a column of zeros.
    columns: Integer  # [entries, onsets, rank]
    values: Real  # [entries, rank]
    gains: Real  # [entries, rank, snrs]: the share of each direction that is channel.
    kept: Real  # [entries, 1, snrs]: their sum.
    log_determinant: Real  # [entries, 1, snrs], for noise of variance 1.


@remembered
def over_time(kind: Kind, spread: float) -> Real:
    """The correlation between its rows."""
    correlation: Real = priors.jakes(np.array([spread]), kind.times[:, None] - kind.times)[0]
    return correlation


@remembered
def eigen(kind: Kind, profile: Profile, spread: float) -> Eigen:
    """For a channel of unit power whose onset is at delay zero."""
    width = int(kind.column[-1])
    by_lag = profile.correlation(np.arange(-width, width + 1))
    covariance = by_lag[kind.column[:, None] - kind.column + width]
    covariance *= over_time(kind, spread)[kind.row[:, None], kind.row]
    sent = kind.sent.astype(complex)
    values, vectors = np.linalg.eigh(covariance * (sent.T @ sent.conj()))
    kept = values >= min(_NEGLIGIBLE, values[-1])
    return Eigen(values[kept].astype(np.float32), vectors[:, kept].astype(np.complex64))


@remembered
def for_motion(kind: Kind, window: float, width: int, spreads: tuple[float, ...]) -> Bank:
    """Every Doppler spread, with a few profiles at one timing."""
    family = priors.family(window, width)
    profiles = [family.profiles[i] for i in family.coarse]
    return _bank(kind, [(p, spread, (-0.3 * p.head,)) for spread in spreads for p in profiles])


@remembered
def for_delay(kind: Kind, window: float, width: int, spread: float) -> Bank:
    """Every profile and timing, with one Doppler spread."""
    family = priors.family(window, width)
    each = zip(family.profiles, family.onsets, np.isfinite(family.belief), strict=True)
    return _bank(kind, [(profile, spread, tuple(onsets[used])) for profile, onsets, used in each])


def _bank(kind: Kind, entries: list[Entry]) -> Bank:
    eigens = [eigen(kind, profile, spread) for profile, spread, _ in entries]
    rank, timings = max(len(e.values) for e in eigens), max(len(e[2]) for e in entries)
    columns, values = np.full((len(entries), timings, rank), -1), np.zeros((len(entries), rank))
    vectors, count = [], 0
    for i, ((own, basis), (*_, onsets)) in enumerate(zip(eigens, entries, strict=True)):
        values[i, : len(own)] = own
        for j, ramp in enumerate(turns(np.outer(onsets, kind.column))):
            columns[i, j, : len(own)] = count + np.arange(len(own))
            vectors.append(basis.conj() * ramp[:, None])
            count += len(own)
    vectors.append(np.zeros((len(kind.row), 1), np.complex64))
    raised = 1 + values[..., None] * SNRS
    gains = 1 - 1 / raised
    sums = (terms.sum(1, keepdims=True) for terms in (gains, np.log(raised)))
    return Bank(np.hstack(vectors), columns, values, gains, *sums)
