"""The delays that hold power, in bases over the antennas and the streams that make them sparse.

A stream is one of a port's modes over time.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.denoise import arrays, context, ranking
from beamscore.method.grid.denoise.features import Views
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, squared
from beamscore.method.stopwatch import stage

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
    made = []
    for _, some in batches.by_key(seen.motion.kept.tolist()):
        own = batches.take(seen, batches.among(some, len(seen.power)))
        shapes = of_streams(by_mode(own.spectrum, own), own, pattern)
        made += [beams._replace(some=some[beams.some]) for beams in shapes]
    return made


def by_mode(rows: Complex, seen: Seen) -> Complex:
    """[grids, antennas, streams, ...] from [grids, antennas, ports, rows, ...], for one count."""
    if rows.shape[3] > 1:
        rows = seen.motion.modes[:, None, :, : seen.motion.kept[0]] @ rows
    return rows.reshape(*rows.shape[:2], -1, rows.shape[4])


def of_streams(z: Complex, seen: Seen, pattern: Pattern) -> list[Beams]:
    """For their spectrum [grids, antennas, streams, the window and its halo]."""
    profile, made = ranking.delay_profile(z), []
    if pattern.staggered:
        profile *= ranking.unaliased(seen, pattern)[:, None]
    scores, counts = ranking.rank(profile, z.shape[1])
    shares = seen.motion.shares[..., : seen.motion.kept[0]].reshape(len(z), -1).astype("f", "C")
    facts = context.context(seen, pattern)
    for count, some in batches.by_key(counts):
        own = seen.figures(batches.among(some, len(z)))
        chosen, strongest, views, covariance = ranking.best_delays(
            z, profile, scores, shares, some, count, _PRIOR_LOOKS
        )
        streams, delays = np.ones_like(covariance), chosen + own.start[:, None]
        if z.shape[2] > 1:  # These eigenvectors part users, layers and motion.
            streams = np.linalg.eigh(covariance)[1]
            flat = views.reshape(*views.shape[:3], -1)
            views = (streams.conj().mT[:, None] @ flat).reshape(views.shape)
        antennas, angles = arrays.bases(views[:, :, :, 1, ::2])
        b, magnitudes = magnitudes_of(_across(antennas, views))
        lags = context.lags(own, pattern, delays, strongest + own.start)
        known = lags, facts[some], np.vecmat(shares[some], squared(streams))
        beams = Beams(some, b, magnitudes, np.array(angles), *known, delays, antennas, streams)
        made += [batches.take(beams, alike) for alike in batches.groups(angles)]
    return made


@compiled
def magnitudes_of(views: Complex) -> tuple[Complex, Real]:
    """`Beams.b` and `magnitudes`, from [grids, beams, streams, plain and windowed, delays]."""
    return views[:, :, :, 0].copy(), np.abs(views).transpose(0, 2, 3, 1, 4).copy()


def _across(matrix: Complex, x: Complex) -> Complex:
    return (matrix @ x.reshape(*x.shape[:2], -1)).reshape(x.shape)
