"""The denoiser for grids: the posterior under the network's prior, as far as it is trusted."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beamscore.method.denoise import denoise
from beamscore.method.grid import batches
from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.denoise import beamspace, blend, solver, taps
from beamscore.method.grid.denoise.beamspace import Beams
from beamscore.method.grid.denoise.features import Views
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.spectra import to_delays, to_positions
from beamscore.method.ndarrays import Complex, Integer, Real, from_planes, squared, to_planes
from beamscore.method.schedule import Levels
from beamscore.method.stopwatch import stage

_MOST_BINS = 1 << 18  # Of a grid in one pass of the network: this bounds its memory.
_OVERLAP = 16
CLOSEST = 1e-3  # Two answers nearer than this share of their error are as one.


class Prior(NamedTuple):
    """A network's outputs, over noise of variance 1."""

    variance: Real  # [grids, beams, streams, delays]: of each path.
    shift: Real  # [grids, delays]: how far it lies from its delay.
    error: Real  # [grids, streams]: of the posterior mean, over all beams.
    opinion: Real  # [grids, streams, 4]: see `weigh_correction`.


Network = Callable[[Views, Integer], Prior]


class PriorModel(NamedTuple):
    network: Network
    levels: Levels


class Found(NamedTuple):
    """Grids of one shape, in units of the noise's deviation."""

    some: Integer  # Which of the batch they are.
    responses: Complex  # [grids, antennas, ports, modes, places], as `Pattern.reach` says.
    power: Real  # [grids, ports, modes]: of a response.
    error: Real  # Likewise: its expected squared error.


@stage("lookup")
def look_up(model: PriorModel, seen: Seen) -> Integer:
    """k̂, from the noise over the channel's power."""
    return model.levels.k_hat(1 / seen.snr)


@stage("denoise")
def correct(
    model: PriorModel, beams: Beams, seen: Seen, pattern: Pattern, k_hat: Integer, delta: int | None
) -> Found:
    """The explanations' mean, moved towards the network's. `seen` and `k_hat` are the batch's."""
    some = batches.among(beams.some, len(k_hat))
    h, k_hat = seen.explained.posterior.h[some], k_hat[some]
    seen = seen.figures(some) if delta is None else batches.take(seen, some)
    responses, error, opinion = _single_step(model, beams, pattern, k_hat)
    (grids, antennas, _, length), ports = responses.shape, len(pattern.pilots)
    theirs, explained = (h, blend.modes_of(seen, pattern), pattern.shares), seen.explained
    by_stream = opinion, blend.distances(responses, *theirs), error / antennas
    by_grid = seen.error * ports, explained.weighed.unstructured, explained.jumps
    judged = map(weigh_correction, *(figures.tolist() for figures in (*by_stream, *by_grid)))
    trust, error = np.array(list(judged), np.float32).transpose(2, 0, 1).copy()
    if delta is not None:
        skipped = _skipping(model, responses, seen, pattern, k_hat, delta)
        # The single step is the posterior mean, so any distance from it adds to the error.
        moved = squared((skipped - responses)[..., : len(pattern.shares)]) @ pattern.shares
        responses, error = skipped, error + moved.mean(1) * trust**2
    power = blend.move_to_mean(responses, *theirs, trust)
    by_port = (values.reshape(grids, ports, -1) for values in (power, error))
    return Found(beams.some, responses.reshape(grids, antennas, ports, -1, length), *by_port)


def weigh_correction(
    opinions: list[list[float]],
    distances: list[float],
    errors: list[float],
    expected: float,
    unstructured: float,
    jumps: float,
) -> list[tuple[float, float]]:
    """For each stream of one grid: the weight of the network's answer, and the error of the blend.

    Its likelihood would flatter it, as its prior was made from the same y. So its log-odds are
    learned, and so is the explanations' error over what is `expected` of all their streams. Both
    are lines in the logarithm of the two answers' distance, over that expected error.
    """
    smooth, each, judged = (1 - unstructured) * (not jumps), expected / len(errors), []
    # The network knows smooth channels alone, and its doubt is of quirks that were missed.
    near = min(expected / (sum(distances) + CLOSEST), 1) ** (2 - 2 * min(smooth, 1))
    for (odds, slope, doubt, growth), distance, own in zip(
        opinions, distances, errors, strict=True
    ):
        apart = math.log(distance / each + CLOSEST)
        trust = near * (1 + math.tanh((odds + slope * apart) / 2)) / 2
        theirs = each * math.exp(smooth * math.tanh(doubt + growth * apart))
        judged.append((trust, theirs + trust**2 * (own - theirs)))
    return judged


def _single_step(
    model: PriorModel, beams: Beams, pattern: Pattern, k: Integer
) -> tuple[Complex, Real, Real]:
    """E[x | z]. By Tweedie's formula z − K·x is σ·ε, so this is the paper's single step."""
    prior, rows = _prior(model, beams.views, k), (len(k), -1, beams.b.shape[3])
    paths = taps.taps_of(taps.POLYNOMIALS, prior.shift, beams.delays)
    amounts = solver.solve(
        pattern.kernel, beams.delays, paths, prior.variance.reshape(rows), beams.b.reshape(rows)
    )
    x = beams.back(taps.spread(paths, amounts).reshape(beams.b.shape))
    responses = to_positions(x, beams.delays, pattern)
    mixing = squared(beams.streams)
    # Paths that had no neighbours to share with would have the most error.
    error = np.minimum(prior.error, np.add.reduce(prior.variance / (1 + prior.variance), (1, 3)))
    return responses, np.matvec(mixing, error), mixing @ prior.opinion


def _skipping(
    model: PriorModel, first: Complex, seen: Seen, pattern: Pattern, k_hat: Integer, delta: int
) -> Complex:
    """The paper's Δ-skip on each spectrum. Its last step lands on the last posterior mean."""
    sigma, last = model.levels.sigma, first.copy()
    weights = np.tile(pattern.shares, (first.shape[2], 1, 1))
    nothing = np.zeros((1, first.shape[1], 1, weights.shape[2]), np.complex64)
    for i in np.flatnonzero(k_hat > delta).tolist():
        one = batches.take(seen, slice(i, i + 1))
        z = beamspace.by_mode(one.spectrum, one)

        def eps(planes: Real, k: Integer, i: int = i, one: Seen = one) -> tuple[Real, Real]:
            state = from_planes(planes, (1, len(planes))) / np.float32(sigma[k[0]])
            (beams,) = beamspace.of_streams(state.reshape(1, *first.shape[1:3], -1), one, pattern)
            responses = _single_step(model, beams, pattern, k)[0]
            last[i] = responses[0] * np.float32(sigma[k[0]] / sigma[k_hat[i]])
            band, both = responses[..., None, : weights.shape[2]].copy(), (weights, weights + 0j)
            shown = to_delays(band, nothing, both, pattern, one.start, np.ones(1))
            return to_planes(state - shown.reshape(state.shape)), np.zeros(1)

        planes = to_planes(z.reshape(z.shape[1], -1) * sigma[k_hat[i]])
        denoise(eps, sigma, planes, k_hat[i : i + 1], delta)
    return last


def _prior(model: PriorModel, views: Views, k: Integer) -> Prior:
    """From overlapping stretches of delay, if there are very many."""
    delays = views.lags.shape[2]
    size = 2 * max(_MOST_BINS * delays // views.magnitudes[0].size, _OVERLAP)
    if delays <= size:
        return model.network(views, k)
    parts = []
    for first in range(0, delays, size):
        start = max(first - _OVERLAP, 0)
        some = np.s_[..., start : first + size + _OVERLAP]
        own = np.s_[..., first - start : first - start + size]
        stretch = Views(views.magnitudes[some].copy(), views.lags[some].copy(), *views[2:])
        variance, shift, error, opinion = model.network(stretch, k)
        parts.append((variance[own], shift[own], error * (shift[own].size / shift.size), opinion))
    variances, shifts, errors, opinions = zip(*parts, strict=True)
    joined = np.concatenate(variances, 3), np.concatenate(shifts, 1)
    return Prior(*joined, np.sum(errors, 0), np.mean(opinions, 0))
