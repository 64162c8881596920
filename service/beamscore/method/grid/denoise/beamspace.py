"""The delays that hold power, in bases over the antennas and the streams that make them sparse.

A stream is one of a port's modes over time.
"""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.batches import Some
from beamscore.method.grid.decorrelate import HALO, Seen
from beamscore.method.grid.denoise.arrays import antenna_basis
from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.survey import DELAYS_PER_LOOK
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.ndarrays import Complex, Integer, Real
from beamscore.method.stopwatch import stage

_HANN = 1.5**-0.5  # What gives noise its own variance under that window.
_STRETCHES = 1, 17, 81  # Of delays, over which power may stand out.
_FEWEST = 24
_PRIOR_LOOKS = 4.0  # The weight of the modes' expected powers, beside the streams' covariance.
CONTEXT = 8


class Beams(NamedTuple):
    """Grids of one shape, each as the problem (K + 1/variance)·x = b, for noise of variance 1."""

    some: Some  # Which of the batch they are.
    b: Complex  # [grids, beams, streams, delays]
    views: (
        Real  # [grids, streams, 2, eigenvectors, angles, delays]: magnitudes, plain and windowed.
    )
    lags: Real  # [grids, 3, delays]: from the strongest, in steps and in symbols; the prior's SNR.
    context: Real  # [grids, CONTEXT]: what the explanations found.
    delays: Integer  # [grids, delays]
    antennas: Complex  # [grids, beams, antennas]
    streams: Complex  # [grids, streams, streams]. Its columns are the streams of b.

    def back(self, x: Complex) -> Complex:
        """By antenna, and by each port's own modes."""
        return self.streams[:, None] @ _across(self.antennas.conj().mT, x)


@stage("beamspace")
def to_beams(seen: Seen, pattern: Pattern) -> list[Beams]:
    every, made = np.arange(len(seen.power)), []
    for some in batches.groups(seen.motion.count.tolist()):
        own = seen if isinstance(some, slice) else batches.take(seen, some)
        for beams in of_streams(by_mode(own.spectrum, own), own, pattern):
            whole = isinstance(some, slice) and isinstance(beams.some, slice)
            made.append(beams if whole else beams._replace(some=every[some][beams.some]))
    return made


def by_mode(rows: Complex, seen: Seen) -> Complex:
    """[grids, antennas, streams, ...] from [grids, antennas, ports, rows, ...], for one count."""
    if rows.shape[3] > 1:
        rows = seen.motion.modes[:, None, :, : seen.motion.count[0]] @ rows
    return rows.reshape(*rows.shape[:2], -1, rows.shape[4])


def of_streams(z: Complex, seen: Seen, pattern: Pattern) -> list[Beams]:
    """For their spectrum [grids, antennas, streams, the window and its halo]."""
    tapered = z[..., : -2 * HALO] + z[..., 2 * HALO :]  # As under a Hann window over the band.
    tapered *= 0.5
    tapered += z[..., HALO:-HALO]
    pairs = tapered.view(np.float32)
    sums = np.einsum("brsd,brsd->bsd", pairs, pairs)
    profile = (sums[..., ::2] + sums[..., 1::2]) * (_HANN**2 / z.shape[1])
    prior, context = _prior(seen, pattern), _context(seen, pattern)
    order, counts = _rank(profile, z.shape[1])
    shares = seen.motion.shares[..., : seen.motion.count[0]].reshape(len(z), -1)

    made = []
    for some in batches.groups(counts.tolist()):
        members = np.arange(len(z))[some]
        chosen = np.sort(order[some, : counts[members[0]]])
        plain, windowed = (
            np.stack(
                [values[i].take(own + halo, 2) for i, own in zip(members, chosen, strict=True)]
            )
            for values, halo in ((z, HALO), (tapered, 0))
        )
        excess = np.maximum(profile.mean(1)[members[:, None], chosen] - 1, 0.01)
        lag = chosen - chosen[np.arange(len(chosen)), excess.argmax(1), None]
        lags = np.stack([lag, lag / pattern.n_fft, prior[members[:, None], chosen]], 1)

        # Every other delay is enough for statistics, as they are twice oversampled.
        streams = _stream_basis(windowed[..., ::2], (excess / (1 + excess))[:, ::2], shares[some])
        inverse = streams.conj().mT[:, None]
        plain, windowed = inverse @ plain, (inverse * np.float32(_HANN)) @ windowed
        bases = [antenna_basis(one) for one in windowed[..., ::2]]
        antennas = np.stack([basis.matrix for basis in bases])
        b = _across(antennas, plain)
        views = np.empty((len(b), b.shape[2], 2, b.shape[1], b.shape[3]), np.float32)
        np.abs(b, out=views[:, :, 0].swapaxes(1, 2))
        np.abs(_across(antennas, windowed), out=views[:, :, 1].swapaxes(1, 2))
        delays = chosen + seen.start[some, None]
        fields = b, views, lags.astype(np.float32), context[some], delays, antennas, streams
        for alike in batches.groups(basis.shape for basis in bases):
            shape = bases[0 if isinstance(alike, slice) else alike[0]].shape
            beams = Beams(
                some if isinstance(alike, slice) else members[alike], *(f[alike] for f in fields)
            )
            made.append(
                beams._replace(views=beams.views.reshape(len(beams.b), -1, 2, *shape, b.shape[3]))
            )
    return made


def _rank(profile: Real, antennas: int) -> tuple[Integer, Integer]:
    """The delays by how far they stand out of the noise, and how many are worth the network's time.

    The count is one of a few, so that a batch has few shapes.
    """
    grids, streams, width = profile.shape
    if width <= 2 * _FEWEST:
        return np.arange(width)[None].repeat(grids, 0), np.full(grids, width)
    deviations = (profile - 1) * antennas**0.5
    pooled = deviations.sum(1) * streams**-0.5
    score = np.maximum(pooled, deviations.max(1) - math.log(2 * streams))
    sums = np.zeros((grids, width + _STRETCHES[-1]), np.float32)
    sums[:, _STRETCHES[-1] // 2 + 1 :][:, :width] = np.minimum(pooled, 5)
    sums = sums.cumsum(1)
    for span in _STRETCHES[1 : 2 + (antennas * streams <= 8)]:
        first = (_STRETCHES[-1] - span) // 2
        stretch = sums[:, first + span :][:, :width] - sums[:, first:][:, :width]
        np.maximum(score, stretch * (span * DELAYS_PER_LOOK) ** -0.5, out=score)
    score[:, 1:] = np.maximum(score[:, 1:], score[:, :-1])
    score[:, :-1] = np.maximum(score[:, :-1], score[:, 1:])
    wanted = np.maximum((score > 1.5 + 0.25 * math.log2(width / 32)).sum(1), _FEWEST)
    step = 2 ** (np.log2(wanted).astype(int) - 1 - (profile[0].size * antennas > 8192))
    return np.argsort(-score, kind="stable"), np.minimum(-(-wanted // step) * step, width)


def _prior(seen: Seen, pattern: Pattern) -> Real:
    """[grids, delays]: the SNR that the explanations expect of the spectrum."""
    weighed = seen.explained.weighed
    delays = (seen.start[:, None] + np.arange(pattern.delays)) / pattern.n_fft
    profiles = seen.explained.profiles + np.array([1, 1, 0, 0]) / pattern.n_fft
    lateness = delays[:, None] - weighed.onset[..., None] + 0.5 / pattern.n_fft
    density = (weighed.snr[..., None] * priors.density(profiles, lateness)).mean(1)
    return density * (2 * pattern.energy.sum(1).mean() / pattern.n_fft)


def _context(seen: Seen, pattern: Pattern) -> Real:
    explained, weighed = seen.explained, seen.explained.weighed
    columns = (
        np.log(expected_error(seen, pattern)) / 3,
        np.log(explained.tiles) / 2,
        weighed.unstructured,
        np.minimum(explained.jumps, 4) / 4,
        2 * np.minimum(weighed.doubt, 1),
        explained.posterior.absorbed,
        np.log(explained.profiles[..., 0].mean(1) * pattern.n_fft) / 3,
        np.full(len(seen.power), math.log(pattern.n_fft / 200) / 2),
    )
    return np.array(columns, np.float32).T.copy()


def expected_error(seen: Seen, pattern: Pattern) -> Real:
    """Of the explanations' mean, for each port and antenna, in noise variances."""
    absorbed, disagreement = seen.explained.posterior[2:4]
    per_pilot = absorbed + disagreement / seen.explained.weighed.noise
    # It lies in as many modes as the tiles allowed over time, of which only some are kept.
    span, rows = np.ptp(pattern.symbols) + 1, len(pattern.symbols)
    allowed = np.minimum(pattern.tiling.periods + 2 * seen.explained.weighed.spread * span, rows)
    kept = np.minimum(seen.motion.count / allowed, 1)
    error: Real = per_pilot * kept * (pattern.elements / len(pattern.pilots)) + 0.01
    return error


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
