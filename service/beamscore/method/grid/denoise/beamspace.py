"""The delays that hold power, in bases over the antennas and the streams that make them sparse.

A stream is one of a port's modes over time.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.denoise import arrays, context, ranking
from beamscore.method.grid.denoise.arrays import Basis
from beamscore.method.grid.denoise.features import Views
from beamscore.method.grid.denoise.ranking import Ranked
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, squared, strongest
from beamscore.method.stopwatch import stage


class Beams(NamedTuple):
    """Grids of one shape, each as the problem (K + 1/variance)·x = b, for noise of variance 1."""

    some: Integer  # Which of the batch they are.
    b: Complex  # [grids, beams, streams, delays]
    views: Views
    delays: Integer  # [grids, delays]
    antennas: Complex  # [grids, beams, antennas]
    streams: Complex  # [grids, streams, streams]. Its columns are the streams of b.

    def back(self, x: Complex) -> Complex:
        """By antenna, and by each port's own modes."""
        return self.streams[:, None] @ _across(self.antennas.conj().mT, x)


class Taken(NamedTuple):
    """With what shows whether the antennas are a panel."""

    beams: Beams
    on_diagonal: Real  # As in `Basis`.
    snapshots: Complex  # [grids, count, antennas]


@stage("beamspace")
def to_beams(seen: Seen, pattern: Pattern) -> list[Beams]:
    made = []
    for _, some in batches.by_key(seen.motion.kept.tolist()):
        own = batches.among(some, len(seen.power))
        z = seen.spectrum[own]
        if z.shape[3] > 1:
            z = seen.motion.modes[own, None, :, : seen.motion.kept[some[0]]] @ z
        made += of_streams(z.reshape(*z.shape[:2], -1, z.shape[4]), some, seen, pattern)
    return made


def of_streams(z: Complex, some: Integer, seen: Seen, pattern: Pattern) -> list[Beams]:
    """For `some` grids' spectrum [grids, antennas, streams, the window and its halo]."""
    ranked, made = ranking.rank(z, some, seen, pattern), []
    given = z, ranked, some, seen, pattern
    for count, members in batches.by_key(ranking.counts(ranked, z.shape[1])):
        beams, on_diagonal, snapshots = in_beams(*given, members, count, None)
        for i, share in enumerate(on_diagonal.tolist()):
            if share < arrays.UNCALIBRATED:
                eigen, one = (
                    arrays.better_eigenbasis(snapshots[i].T, beams.antennas[i]),
                    slice(i, i + 1),
                )
                if eigen is not None:
                    batches.put(beams, one, in_beams(*given, members[one], count, eigen).beams)
        made.append(beams)
    return made


@compiled
def in_beams(
    z: Complex,
    ranked: Ranked,
    some: Integer,
    seen: Seen,
    pattern: Pattern,
    members: Integer,
    count: int,
    eigenbasis: Complex | None,
) -> Taken:
    """Some `members` of z at their best `count` delays. The antennas are a panel, unless given."""
    chosen, views, excess = ranking.best(z[members], batches.take(ranked, members), count)
    seen = batches.take(seen, batches.among(some[members], len(seen.power)))
    shares = seen.motion.shares[..., : z.shape[2] // len(pattern.pilots)]
    shares = shares.reshape(len(members), -1).astype(np.float32)
    # These eigenvectors part users, layers and motion.
    streams = strongest(ranking.stream_covariance(views, excess, shares))[1].astype("F", "C")
    flat = views.reshape(*views.shape[:3], -1)
    views = (streams.conj().mT[:, None] @ flat).reshape(views.shape)
    snapshots = views[:, :, :, 1, ::2].reshape(*views.shape[:2], -1)
    bases = [
        arrays.panel_basis(one) if eigenbasis is None else Basis(eigenbasis, 1, 1.0)
        for one in snapshots
    ]
    antennas, angles, on_diagonal = map(np.array, zip(*bases, strict=True))

    views, delays = _across(antennas, views), chosen + seen.start[:, None]
    lags = context.lags(seen, pattern, delays, delays[np.arange(len(delays)), excess.argmax(1)])
    known = lags, context.context(seen, pattern), np.vecmat(shares, squared(streams))
    shown = Views(squared(views).transpose(0, 2, 3, 1, 4).copy(), angles, *known)
    beams = Beams(some[members], views[:, :, :, 0].copy(), shown, delays, antennas, streams)
    return Taken(beams, on_diagonal, snapshots.mT.copy())


def _across(matrix: Complex, x: Complex) -> Complex:
    return (matrix @ x.reshape(*x.shape[:2], -1)).reshape(x.shape)
