"""Noise that is stronger along a few directions across the antennas.

The networks know white noise only. So those directions are turned down until the noise is white,
and what that takes from the channel is filled in from the estimate, which is sparse, and so knows
more than the directions that it was given. Both pipelines then weigh the rest against the data.
"""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.checks.findings import Finding
from beamscore.method.ndarrays import Complex, Integer, Real

_ALIKE = 8.0  # Antennas within this factor in noise do better with their mean than turned down.
_WORTHWHILE = 0.25  # The least share of the white noise's power that is worth removing.
_STRONG = 4.0  # Over the floor: a direction that is worth it on any array, as it passes for a path.


class Interference(NamedTuple):
    directions: Complex  # [n_rx, count], orthonormal.
    strength: Real  # The noise along each, over `floor`.
    floor: float  # The noise variance along every other direction.
    antennas: Integer  # The first directions are these single antennas.

    @property
    def findings(self) -> Finding:
        hot = Finding.NOISY_ANTENNA if len(self.antennas) else Finding.NONE
        return hot | (
            Finding.INTERFERENCE if len(self.strength) > len(self.antennas) else Finding.NONE
        )

    @property
    def mean_variance(self) -> float:
        return self.floor * (1 + float(np.sum(self.strength - 1)) / len(self.directions))

    def scaled(self, power: float) -> "Interference":
        return self._replace(floor=self.floor * power)

    def only(self, kept: list[bool]) -> "Interference":
        antennas = self.antennas[kept[: len(self.antennas)]]
        return Interference(self.directions[:, kept], self.strength[kept], self.floor, antennas)

    def turn_down(self, y: Complex, fit: Complex | None = None) -> Complex:
        """y [n_rx, ...] with white noise, in which `fit` stands in for what is turned down."""
        left = self.along(y if fit is None else y - fit)
        return y - self.spread(left, 1 - self.strength**-0.5)

    def refined(self, noise: Complex) -> "Interference":
        """From more samples [n_rx, count] of the noise than it was found in."""
        single = len(self.antennas)
        others = noise @ self.along(noise)[single:].conj().T
        others[self.antennas] = 0
        directions = np.hstack([self.directions[:, :single], np.linalg.qr(others)[0]])
        power = np.mean(np.abs(directions.conj().T @ noise) ** 2, 1)
        return self._replace(directions=directions, strength=np.maximum(power / self.floor, 1))

    def along(self, y: Complex) -> Complex:
        parts: Complex = np.tensordot(self.directions.conj().T.astype(y.dtype), y, 1)
        return parts

    def spread(self, parts: Complex, gains: Real) -> Complex:
        """The inverse of `along`, with a gain for each direction."""
        whole: Complex = np.tensordot((self.directions * gains).astype(parts.dtype), parts, 1)
        return whole


def of_antennas(variances: Real) -> Interference:
    """From each antenna's noise variance. It may have no directions."""
    noisy = variances > _ALIKE * np.quantile(variances, 0.5, method="lower")
    floor, antennas = float(variances[~noisy].mean()), np.flatnonzero(noisy)
    return Interference(
        np.eye(len(variances))[:, noisy] + 0j, variances[noisy] / floor, floor, antennas
    )


def find(noise: Complex, pure: bool) -> Interference | None:
    """From samples [n_rx, count] of the noise, unless they look white.

    `pure` ones are independent and hold nothing of the channel, so less is beyond chance.
    """
    n_rx, count = noise.shape
    powers = np.vecdot(noise, noise).real.astype(float) / count
    usual = np.partition(powers, (n_rx - 1) // 2)[(n_rx - 1) // 2]
    if not usual > 0:
        return None
    hot = powers > usual * _loudest(n_rx, count)
    rest = noise[~hot] / usual**0.5
    directions, variances, floor = _strong_directions(rest, pure)
    if not len(variances) and not hot.any():
        return None
    if len(variances) and hot.any() and powers[hot].min() < 2 * _ALIKE * usual:
        hot[:] = False  # An interferer reaches the antennas unequally.
        directions, variances, floor = _strong_directions(noise / usual**0.5, pure)
    whole = np.zeros((n_rx, len(variances)), complex)
    whole[~hot] = directions
    return Interference(
        np.hstack([np.eye(n_rx)[:, hot], whole]),
        np.maximum(np.r_[powers[hot] / usual, variances] / floor, 1),
        float(floor * usual),
        np.flatnonzero(hot),
    )


def stands_out(n_rx: int, count: int, loudest: float, unevenness: float) -> bool:
    """Whether `find` has anything to look at, from the loudest antenna's power over the median's,
    and the sum of the covariance's squares over its squared trace."""
    return count > 1 and (loudest > _loudest(n_rx, count) or _uneven(n_rx, count, unevenness))


def _loudest(n_rx: int, count: int) -> float:
    return max(_ALIKE, 1 + 5 / math.sqrt(count) + 20 / count + 60 / (count * n_rx))


def _uneven(n_rx: int, count: int, unevenness: float) -> bool:
    few, many = sorted((n_rx, count))
    return few > 1 and few * unevenness >= 1 + (few + 5) / many + _WORTHWHILE**2


def _strong_directions(noise: Complex, pure: bool) -> tuple[Complex, Real, float]:
    """The eigenvectors above Marchenko and Pastur's edge, their variances, and that of the rest."""
    (n_rx, count), few = noise.shape, min(noise.shape)
    gram = noise @ noise.conj().T if n_rx <= count else noise.conj().T @ noise
    total = float(gram.trace().real)
    white = noise[:, :0], np.zeros(0), total / noise.size
    if not _uneven(n_rx, count, float(np.vdot(gram, gram).real) / total**2):
        return white
    values, vectors = np.linalg.eigh(gram.astype(complex))
    values, vectors = values[::-1], vectors[:, ::-1]
    rank = np.arange(1, max(few // 2, few - 1 - few // 4 if few <= 4 else 0) + 1)
    floors = np.maximum(total - values.cumsum()[rank - 1], 1e-7 * total) / (
        (n_rx - rank) * (count - rank)
    )
    edge = ((n_rx - rank + 1) ** 0.5 + (count - rank + 1) ** 0.5) ** 2
    spare = (n_rx - rank) * (count - rank)
    # Many samples would show antennas that differ a little.
    margin = 1.1 + 0.5 * few / n_rx + 3 / spare**0.5 if pure else 1.5 + 6 / spare**0.5
    above = values[rank - 1] > floors * edge * (margin + 40 / spare)
    if not above.any():
        return white
    found = int(rank[above][-1])
    variances, floor = values[:found] / count, float(floors[found - 1])
    if variances.sum() - found * floor < min(_WORTHWHILE * n_rx, _STRONG) * floor:
        return white
    directions = vectors[:, :found]
    if n_rx > count:
        directions = noise @ directions / np.sqrt(values[:found])
    return directions, variances, floor
