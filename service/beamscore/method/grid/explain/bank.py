"""The eigenvectors of a tile's covariance under each explanation, worked out when first needed.

With them, the likelihood of every SNR is a sum over eigenvalues, and a timing is a phase ramp.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import SNRS, Profile
from beamscore.method.grid.layout.tiles import Kind
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Complex, Integer, Real

_NEGLIGIBLE = 1e-2 / SNRS[-1]  # An eigenvalue that is far below the noise at any SNR.
Profiles = tuple[Profile | None, ...]
SLACK = 16  # Zeros after the vectors, as kernels read whole registers.


class Eigen(NamedTuple):
    values: Real
    vectors: Complex  # [elements, values]


class Bank(NamedTuple):
    """Its entries are profiles, each with a Doppler spread."""

    vectors: Real  # As `unpacked` reads them.
    ranks: Integer  # [entries]
    values: Real  # [entries, rank]
    freedom: Real  # [entries, snrs]: the directions that are channel, each by its share.
    volume: Real  # Likewise: the log determinant, for noise of variance 1.

    def unpacked(self, entry: int) -> tuple[Complex, Real]:
        """Its conjugated eigenvectors, [elements, rank], and their eigenvalues."""
        ranks, rows = self.ranks, (len(self.vectors) - SLACK) // self.ranks.sum()
        planes = self.vectors[rows * ranks[:entry].sum() :][: rows * ranks[entry]]
        real, imaginary = planes.reshape(rows // 2, 2, -1).swapaxes(0, 1)
        return real + 1j * imaginary, self.values[entry, : ranks[entry]]


def covariance(kind: Kind, profile: Profile, spread: float) -> Complex:
    """Of its elements, for a channel of unit power whose onset is at delay zero."""
    return _over_frequency(kind.column, profile) * _if_flat(kind, spread)


def over_time(kind: Kind, spread: float) -> Real:
    """The correlation between its rows."""
    rows: Real = priors.jakes(np.array([spread]), kind.times[:, None] - kind.times)[0]
    return rows


def _over_frequency(columns: Integer, profile: Profile) -> Complex:
    width = int(columns[-1])
    return _by_lag(profile, width)[columns[:, None] - columns + width]


@lru_cache(maxsize=128)
def _by_lag(profile: Profile, width: int) -> Complex:
    return profile.correlation(np.arange(-width, width + 1))


@lru_cache(maxsize=1)
def _if_flat(kind: Kind, spread: float) -> Complex:
    times, sent = kind.times[kind.row], kind.sent.astype(complex)
    flat: Complex = sent.T @ sent.conj()
    flat *= priors.jakes(np.array([spread]), times[:, None] - times)[0]
    return flat


def _eigen(kind: Kind, profile: Profile | None, spread: float) -> Eigen:
    if profile is None:
        return Eigen(np.zeros(0, np.float32), np.zeros((len(kind.row), 0), np.complex64))
    if (columns := _repeated_columns(kind)) is None:
        values, vectors = np.linalg.eigh(covariance(kind, profile, spread))
    else:
        values, vectors = _kronecker(kind, _of_one_row(columns, profile), spread)
    kept = values >= min(_NEGLIGIBLE, values.max())
    return Eigen(values[kept].astype(np.float32), vectors[:, kept].astype(np.complex64))


@lru_cache(maxsize=1)
def _repeated_columns(kind: Kind) -> tuple[int, ...] | None:
    """Those of several rows alike, if one sequence of one size is sent on them."""
    rows, columns, size = len(kind.times), np.unique(kind.column), np.abs(kind.sent)
    alike = len(size) == 1 and rows * len(columns) == size.size and np.ptp(size) < 1e-4 * size.max()
    return tuple(columns.tolist()) if alike and rows > 1 else None


@lru_cache(maxsize=128)
def _of_one_row(columns: tuple[int, ...], profile: Profile) -> Eigen:
    return Eigen(*np.linalg.eigh(_over_frequency(np.array(columns), profile)))


def _kronecker(kind: Kind, row: Eigen, spread: float) -> Eigen:
    """The covariance is then a product of one over frequency and one over time."""
    values, vectors = np.linalg.eigh(over_time(kind, spread))
    size = float(np.abs(kind.sent).mean())
    both = (row.vectors[:, None, :, None] * vectors[:, None]).reshape(len(kind.row), -1)
    return Eigen(np.outer(row.values, values).ravel() * size**2, both * kind.sent.T / size)


@remembered
def bank_of(kind: Kind, profiles: Profiles, spreads: tuple[float, ...]) -> Bank:
    """Each spread with each profile. One that is None has no eigenvectors."""
    # Where some are left out, other grids will ask for these among others.
    eigen = remembered(_eigen) if None in profiles else _eigen
    eigens = [eigen(kind, profile, spread) for spread in spreads for profile in profiles]
    ranks = np.array([len(own.values) for own in eigens])
    values = np.zeros((len(eigens), ranks.max()), np.float32)
    values[np.arange(ranks.max()) < ranks[:, None]] = np.concatenate([own for own, _ in eigens])
    planes = [np.stack([basis.real, -basis.imag], 1).ravel() for _, basis in eigens]
    vectors = np.concatenate([*planes, np.zeros(SLACK, np.float32)])
    raised = 1 + values[..., None] * SNRS
    return Bank(vectors, ranks, values, (1 - 1 / raised).sum(1), np.log(raised).sum(1))
