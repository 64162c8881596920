"""The delays that are worth the network's time.

z is a spectrum [grids, antennas, streams, the window and its halo], over noise of variance 1.
"""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.explain.survey import DELAYS_PER_LOOK
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.spectra import HALO
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, squared

_STRETCHES = np.array([17, 81])  # Of delays, over which power may stand out.
_FEWEST = 24
PRIOR_LOOKS = 16.0  # The weight of the modes' expected powers, beside the streams' covariance.
_HANN = 1.5**-0.5  # What gives noise its own variance under that window.


class Ranked(NamedTuple):
    profile: Real  # [grids, streams, delays]: the windowed spectrum's mean power.
    scores: Real  # [grids, delays]: how far each stands out of the noise, in deviations.


def counts(found: Ranked, antennas: int) -> list[int]:
    """How many delays to take of each grid. It is one of a few, so that a batch has few shapes."""
    grids, streams, width = found.profile.shape
    if width <= 2 * _FEWEST:
        return [width] * grids
    above = np.add.reduce(found.scores > 2.2 + 0.25 * math.log2(width / 32), 1).tolist()
    finer, taken = 2 + (streams * width * antennas > 8192), []
    for wanted in above:
        step = 1 << max(wanted, _FEWEST).bit_length() - finer
        taken.append(min(-(-max(wanted, _FEWEST) // step) * step, width))
    return taken


def rank(z: Complex, some: Integer, seen: Seen, pattern: Pattern) -> Ranked:
    """For z of `some` of the grids that were seen."""
    allowed = _unaliased(seen, pattern)[some] if pattern.staggered else None
    return delay_scores(z, allowed, _STRETCHES[: 1 + (z.shape[1] * z.shape[2] <= 8)])


def _unaliased(seen: Seen, pattern: Pattern) -> Flags:
    """Where a channel fits one moment's window, staggered pilots show only its ghosts beyond it."""
    lateness = seen.late[:, None] + np.arange(pattern.delays)
    inside: Flags = (lateness >= 0) & (lateness < pattern.moments.window * pattern.n_fft)
    inside[~seen.fits] = True
    return inside


def _windowed(z: Complex) -> Complex:
    """As under a Hann window over the band."""
    return (z[..., HALO:-HALO] + (z[..., : -2 * HALO] + z[..., 2 * HALO :]) / 2) * _HANN


@compiled
def delay_scores(z: Complex, allowed: Flags | None, spans: Integer) -> Ranked:
    """A score is of a delay or its neighbours, in one stream or all, or of a stretch there."""
    profile = squared(_windowed(z)).mean(1) * (True if allowed is None else allowed[:, None])
    antennas, (_, streams, width) = z.shape[1], profile.shape
    deviations, every = (profile - 1) * antennas**0.5, np.arange(width)
    pooled = deviations.sum(1) * streams**-0.5
    score = np.maximum(pooled, deviations.max(1) - math.log(2 * streams))
    sums = np.cumulative_sum(np.minimum(pooled, 5), axis=1, dtype=float, include_initial=True)
    for span in spans.tolist():
        later, earlier = (
            sums.take(every + n, 1, mode="clip") for n in (span // 2 + 1, -(span // 2))
        )
        np.maximum(score, (later - earlier) * (span * DELAYS_PER_LOOK) ** -0.5, out=score)
    return Ranked(profile, score.take(every + np.c_[-1:2], 1, mode="clip").max(1))


def best(z: Complex, found: Ranked, count: int) -> tuple[Integer, Complex, Real]:
    """The best delays in order, z there plain and windowed [grids, antennas, streams, 2, count],
    and their power beyond the noise."""
    chosen = np.sort(np.argsort(-found.scores, kind="stable")[:, :count])
    excess = np.maximum(np.take_along_axis(found.profile.mean(1), chosen, 1) - 1, 0.01)
    around = chosen[:, None, None, None] + np.c_[: 2 * HALO + 1]
    near = np.take_along_axis(z[:, :, :, None], around, 4)
    return chosen, np.stack([near[:, :, :, HALO], _windowed(near.mT)[..., 0]], 3), excess


def stream_covariance(views: Complex, excess: Real, shares: Real) -> Complex:
    """From the outcome of `best`, and the streams' expected `shares` of the power."""
    # Every other delay is enough for statistics, as they are twice oversampled.
    weight, (grids, antennas, streams) = (excess / (1 + excess))[:, ::2], views.shape[:3]
    samples = (views[:, :, :, 1, ::2] * np.sqrt(weight)[:, None, None]).swapaxes(1, 2)
    samples = samples.reshape(grids, streams, -1)
    covariance: Complex = samples @ samples.conj().mT
    diagonal = covariance.reshape(grids, -1)[:, :: streams + 1]
    each_look = diagonal.real.sum(1) / (antennas * weight.sum(1) * shares.sum(1))
    diagonal += PRIOR_LOOKS * each_look[:, None] * shares
    return covariance
