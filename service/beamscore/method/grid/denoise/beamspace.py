"""The delays that hold power, in bases over the antennas and the streams that make them sparse.

A stream is one of a port's modes over time.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.batches import Some
from beamscore.method.grid.decorrelate import HALO, Seen
from beamscore.method.grid.denoise.arrays import antenna_basis
from beamscore.method.grid.denoise.context import context, expected_snr
from beamscore.method.grid.denoise.features import Views
from beamscore.method.grid.denoise.ranking import rank
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.ndarrays import Complex, Integer, Real, squared
from beamscore.method.stopwatch import stage

_HANN = 1.5**-0.5  # What gives noise its own variance under that window.
_PRIOR_LOOKS = 4.0  # The weight of the modes' expected powers, beside the streams' covariance.


class Beams(NamedTuple):
    """Grids of one shape, each as the problem (K + 1/variance)·x = b, for noise of variance 1."""

    some: Integer  # Which of the batch they are.
    b: Complex  # [grids, beams, streams, delays]
    magnitudes: Real  # As in `Views`, with the beams along one axis.
    angles: Integer  # The beams are eigenvectors, times so many angles.
    lags: Real
    context: Real
    shares: Real
    delays: Integer  # [grids, delays]
    antennas: Complex  # [grids, beams, antennas]
    streams: Complex  # [grids, streams, streams]. Its columns are the streams of b.

    @property
    def views(self) -> Views:
        grids, streams, _, _, delays = self.magnitudes.shape
        panel = self.magnitudes.reshape(grids, streams, 2, -1, int(self.angles[0]), delays)
        return Views(panel, self.lags, self.context, self.shares)

    def back(self, x: Complex) -> Complex:
        """By antenna, and by each port's own modes."""
        return self.streams[:, None] @ _across(self.antennas.conj().mT, x)


@stage("beamspace")
def to_beams(seen: Seen, pattern: Pattern) -> list[Beams]:
    every, made = np.arange(len(seen.power)), []
    for some in batches.groups(seen.motion.kept.tolist()):
        own = batches.take(seen, some)
        shapes = of_streams(by_mode(own.spectrum, own), own, pattern)
        made += [beams._replace(some=every[some][beams.some]) for beams in shapes]
    return made


def by_mode(rows: Complex, seen: Seen) -> Complex:
    """[grids, antennas, streams, ...] from [grids, antennas, ports, rows, ...], for one count."""
    if rows.shape[3] > 1:
        rows = seen.motion.modes[:, None, :, : seen.motion.kept[0]] @ rows
    return rows.reshape(*rows.shape[:2], -1, rows.shape[4])


def of_streams(z: Complex, seen: Seen, pattern: Pattern) -> list[Beams]:
    """For their spectrum [grids, antennas, streams, the window and its halo]."""
    tapered = z[..., : -2 * HALO] + z[..., 2 * HALO :]  # As under a Hann window over the band.
    tapered *= 0.5
    tapered += z[..., HALO:-HALO]
    pairs = tapered.view(np.float32)
    sums = np.einsum("brsd,brsd->bsd", pairs, pairs)
    profile = (sums[..., ::2] + sums[..., 1::2]) * (_HANN**2 / z.shape[1])
    order, counts = rank(profile, z.shape[1])
    prior, facts = expected_snr(seen, pattern), context(seen, pattern)
    shares = seen.motion.shares[..., : seen.motion.kept[0]].reshape(len(z), -1)

    def of_one_count(some: Some) -> Beams:
        members = np.arange(len(z))[some, None]
        chosen = np.sort(order[some, : counts[members[0, 0]]])
        excess = np.maximum(profile.mean(1)[members, chosen] - 1, 0.01)
        lag = chosen - chosen[np.arange(len(chosen)), excess.argmax(1), None]
        lags = np.stack(
            [lag, lag / pattern.n_fft, prior[members, chosen]],
            1,
            dtype=np.float32,
            casting="unsafe",
        )
        plain, windowed = _at(z, members, chosen + HALO), _at(tapered, members, chosen)

        # Every other delay is enough for statistics, as they are twice oversampled.
        streams = _stream_basis(windowed[..., ::2], (excess / (1 + excess))[:, ::2], shares[some])
        inverse = streams.conj().mT[:, None]
        plain, windowed = inverse @ plain, (inverse * np.float32(_HANN)) @ windowed
        bases = [antenna_basis(one) for one in windowed[..., ::2]]
        antennas, angles = (
            np.stack([b.matrix for b in bases]),
            np.array([b.shape[1] for b in bases]),
        )
        b = _across(antennas, plain)
        views = np.empty((len(b), b.shape[2], 2, b.shape[1], b.shape[3]), np.float32)
        np.abs(b, out=views[:, :, 0].swapaxes(1, 2))
        np.abs(_across(antennas, windowed), out=views[:, :, 1].swapaxes(1, 2))
        delays = chosen + seen.start[some, None]
        known = lags, facts[some], np.vecmat(shares[some], squared(streams)).astype(np.float32)
        return Beams(members[:, 0], b, views, angles, *known, delays, antennas, streams)

    made = map(of_one_count, batches.groups(counts.tolist()))
    return [batches.take(one, some) for one in made for some in batches.groups(one.angles.tolist())]


def _at(z: Complex, grids: Integer, delays: Integer) -> Complex:
    return np.stack([z[i].take(own, 2) for (i,), own in zip(grids, delays, strict=True)])


def _stream_basis(z: Complex, weight: Real, shares: Real) -> Complex:
    """The eigenvectors of the streams' covariance, which part users, layers and motion."""
    grids, antennas, count, _ = z.shape
    if count == 1:
        return np.ones((grids, 1, 1), np.complex64)
    flat = (z * np.sqrt(weight)[:, None, None]).swapaxes(1, 2).reshape(grids, count, -1)
    covariance = flat @ flat.conj().mT
    diagonal = covariance.reshape(grids, -1)[:, :: count + 1]
    each_look = diagonal.real.sum(1) / (antennas * weight.sum(1) * shares.sum(1))
    diagonal += _PRIOR_LOOKS * each_look[:, None] * shares
    return np.linalg.eigh(covariance)[1]


def _across(matrix: Complex, x: Complex) -> Complex:
    return (matrix @ x.reshape(*x.shape[:2], -1)).reshape(x.shape)
