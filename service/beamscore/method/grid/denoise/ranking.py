"""The delays that are worth the network's time.

z is a spectrum [grids, antennas, streams, the window and its halo], over noise of variance 1.
"""

import math

import numpy as np

from beamscore.method.grid.decorrelate import EARLY, Seen
from beamscore.method.grid.explain.survey import DELAYS_PER_LOOK
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.spectra import HALO
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, squared

_STRETCHES = np.array([17, 81])  # Of delays, over which power may stand out.
_FEWEST = 24
_SKIRT = 6  # Delays before a path that it takes to describe it.
_HANN = 1.5**-0.5  # What gives noise its own variance under that window.


def rank(profile: Real, antennas: int) -> tuple[Real, list[int]]:
    """How far each delay stands out of the noise, and how many to take.

    The count is one of a few, so that a batch has few shapes.
    """
    grids, streams, width = profile.shape
    spans = _STRETCHES[: 1 + (antennas * streams <= 8)]
    scores = delay_scores(profile, antennas, spans, DELAYS_PER_LOOK)
    if width <= 2 * _FEWEST:
        return scores, [width] * grids
    above = np.add.reduce(scores > 2.2 + 0.25 * math.log2(width / 32), 1).tolist()
    finer, counts = 2 + (streams * width * antennas > 8192), []
    for wanted in (max(count, _FEWEST) for count in above):
        step = 1 << wanted.bit_length() - finer
        counts.append(min(-(-wanted // step) * step, width))
    return scores, counts


def unaliased(seen: Seen, pattern: Pattern) -> Flags:
    """Where a channel fits one moment's window, staggered pilots show only its ghosts beyond it."""
    explained, window = seen.explained, pattern.moments.window
    onset = (explained.weighed.onset - explained.profiles[..., 3]).mean(1, keepdims=True)
    spare = window - explained.profiles[..., 1].mean(1, keepdims=True)
    delays = (seen.start[:, None] + np.arange(pattern.delays)) / pattern.n_fft
    lateness = delays - onset + np.maximum(EARLY * spare, _SKIRT / pattern.n_fft)
    inside: Flags = ((lateness >= 0) & (lateness < window)) | (spare < 0)
    return inside


def _windowed(z: Complex) -> Complex:
    """As under a Hann window over the band."""
    return (z[..., HALO:-HALO] + (z[..., : -2 * HALO] + z[..., 2 * HALO :]) / 2) * _HANN


@compiled
def delay_profile(z: Complex) -> Real:
    """[grids, streams, delays]: the windowed spectrum's mean power."""
    profile: Real = squared(_windowed(z)).mean(1)
    return profile


@compiled
def delay_scores(profile: Real, antennas: int, spans: Integer, per_look: float) -> Real:
    """In deviations: of a delay or its neighbours, in one stream or all, or of a stretch there."""
    _, streams, width = profile.shape
    deviations, every = (profile - 1) * antennas**0.5, np.arange(width)
    pooled = deviations.sum(1) * streams**-0.5
    score = np.maximum(pooled, deviations.max(1) - math.log(2 * streams))
    sums = np.cumulative_sum(np.minimum(pooled, 5), axis=1, dtype=float, include_initial=True)
    for span in spans.tolist():
        later, earlier = (
            sums.take(every + n, 1, mode="clip") for n in (span // 2 + 1, -(span // 2))
        )
        np.maximum(score, (later - earlier) * (span * per_look) ** -0.5, out=score)
    widened: Real = score.take(every + np.c_[-1:2], 1, mode="clip").max(1)
    return widened


@compiled
def best_delays(
    z: Complex,
    profile: Real,
    scores: Real,
    shares: Real,
    some: Integer,
    count: int,
    prior_looks: float,
) -> tuple[Integer, Integer, Complex, Complex]:
    """For `some` grids: the best `count` in order, the strongest of them, z there plain and
    windowed [grids, antennas, streams, 2, count], and the streams' covariance.

    That includes their expected `shares` of the power, with the weight of so many looks.
    """
    chosen = np.sort(np.argsort(-scores[some], kind="stable")[:, :count])
    excess = np.maximum(np.take_along_axis(profile[some].mean(1), chosen, 1) - 1, 0.01)
    near = np.array(
        [z[g].take(at + np.c_[: 2 * HALO + 1], 2) for g, at in zip(some, chosen, strict=True)]
    )
    views = np.stack([near[:, :, :, HALO], _windowed(near.mT)[..., 0]], 3)
    # Every other delay is enough for statistics, as they are twice oversampled.
    weight, streams = (excess / (1 + excess))[:, ::2], z.shape[2]
    samples = (views[:, :, :, 1, ::2] * np.sqrt(weight)[:, None, None]).swapaxes(1, 2)
    samples = samples.reshape(len(some), streams, -1)
    covariance = samples @ samples.conj().mT
    diagonal = covariance.reshape(len(some), -1)[:, :: streams + 1]
    each_look = diagonal.real.sum(1) / (z.shape[1] * weight.sum(1) * shares[some].sum(1))
    diagonal += prior_looks * each_look[:, None] * shares[some]
    return chosen, chosen[np.arange(len(some)), excess.argmax(1)], views, covariance
