"""The denoiser for grids: the posterior under the network's prior, as far as it is trusted."""

from typing import NamedTuple

import numpy as np

from beamscore.method.denoise import denoise
from beamscore.method.grid import batches
from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.denoise import beamspace, solver
from beamscore.method.grid.denoise.beamspace import Beams
from beamscore.method.grid.denoise.blend import Found, responses_of
from beamscore.method.grid.denoise.prior import Network, in_stretches
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.spectra import Weights, to_delays
from beamscore.method.ndarrays import Complex, Integer, Real, from_planes, squared, to_planes
from beamscore.method.schedule import Levels
from beamscore.method.stopwatch import stage


class PriorModel(NamedTuple):
    network: Network
    levels: Levels


@stage("lookup")
def look_up(model: PriorModel, seen: Seen) -> Integer:
    """k̂, from the noise over the channel's power."""
    return model.levels.k_hat(1 / seen.snr)


@stage("denoise")
def correct(
    model: PriorModel, beams: Beams, seen: Seen, pattern: Pattern, k_hat: Integer, delta: int | None
) -> Found:
    """`seen` and `k_hat` are the whole batch's."""
    k_hat = k_hat.take(beams.some)
    found = _single_step(model, beams, seen, pattern, k_hat)
    if delta is None:
        return found
    for i in np.flatnonzero(k_hat > delta).tolist():
        skipped = _skipping(model, batches.one(seen, beams.some[i]), pattern, k_hat[i, None], delta)
        # The single step is the posterior mean, so any distance from it adds to the error.
        moved = squared((skipped - found.responses[i])[..., : len(pattern.shares)]) @ pattern.shares
        found.error[i] += moved.mean(0) * found.trust[i] ** 2
        found.responses[i] = skipped
    return found


def _single_step(
    model: PriorModel, beams: Beams, seen: Seen, pattern: Pattern, k: Integer
) -> Found:
    """E[x | z]. By Tweedie's formula z − K·x is σ·ε, so this is the paper's single step."""
    prior = in_stretches(model.network, beams.views, k)
    x = solver.solve(pattern.kernel, beams.delays, prior.shift, prior.variance, beams.b).mean
    return responses_of(x.reshape(beams.b.shape), beams, prior, seen, pattern)


def _skipping(
    model: PriorModel, one: Seen, pattern: Pattern, k_hat: Integer, delta: int
) -> Complex:
    """The paper's Δ-skip on a grid's spectrum. Its last step lands on the last posterior mean."""
    sigma, positions, means = model.levels.sigma, len(pattern.shares), list[Complex]()
    z = one.motion.modes[:, None, :, : one.motion.kept[0]] @ one.spectrum
    plain = Weights(np.ones(z.shape[2:4], "f"), np.zeros((*z.shape[2:4], positions), "F"))
    nothing = np.zeros((*z.shape[:2], z.shape[3], positions), "F")

    def eps(planes: Real, k: Integer) -> tuple[Real, Real]:
        state = from_planes(planes, (1, len(planes))) / np.float32(sigma[k[0]])
        streams = state.reshape(*z.shape[:2], -1, z.shape[4])
        (beams,) = beamspace.of_streams(streams, np.zeros(1, int), one, pattern)
        responses = _single_step(model, beams, one, pattern, k).responses
        means[:] = responses * np.float32(sigma[k[0]] / sigma[k_hat[0]])
        band = responses[..., :positions].copy()
        shown = to_delays(band, nothing, plain, pattern, one.start, np.ones(1))
        return to_planes(state - shown.reshape(state.shape)), np.zeros(1)

    denoise(eps, sigma, to_planes(z.reshape(z.shape[1], -1) * sigma[k_hat[0]]), k_hat, delta)
    last: Complex = means[0]
    return last
