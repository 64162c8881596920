"""The network's responses beside the explanations' mean, and how far each stream trusts them."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.denoise.beamspace import Beams
from beamscore.method.grid.denoise.prior import Prior
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.spectra import to_positions
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, squared

CLOSEST = 1e-3  # Two answers nearer than this share of their error are as one.
COMPARED = 12  # Antennas that are enough to show their distance.


class Found(NamedTuple):
    """Grids of one shape, in units of the noise's deviation."""

    some: Integer  # Which of the batch they are.
    responses: Complex  # The network's: [grids, antennas, ports, modes, `Pattern.length`].
    trust: Real  # [grids, ports, modes]: their weight in the blend.
    power: Real  # Likewise: of the blend,
    error: Real  # and its expected squared error.


def by_mode(h: Complex, seen: Seen, pattern: Pattern) -> Complex:
    """A channel [grids, antennas, ports, rows, places] by mode, and in the responses' units."""
    scale = np.sqrt(pattern.energy / seen.explained.weighed.noise[:, None, None], dtype=np.float32)
    modes: Complex = seen.motion.modes[:, :, : seen.motion.kept[0]] * scale[:, :, None]
    return modes[:, None] @ h


def blended(found: Found, seen: Seen, pattern: Pattern) -> Complex:
    """The responses, moved towards the mean as far as they lack trust. `seen` is of those grids."""
    responses, mean = found.responses.copy(), by_mode(seen.explained.posterior.h, seen, pattern)
    band = responses[..., : mean.shape[4]]
    band += (1 - found.trust)[:, None, :, :, None] * (mean - band)
    return responses


@compiled
def responses_of(x: Complex, beams: Beams, prior: Prior, seen: Seen, pattern: Pattern) -> Found:
    """For the posterior mean x [grids, beams, streams, delays] under `prior`."""
    seen, (grids, antennas) = (
        batches.take(seen, batches.among(beams.some, len(seen.power))),
        x.shape[:2],
    )
    responses = to_positions(beams.back(x), beams.delays, pattern)
    responses = responses.reshape(grids, antennas, len(pattern.pilots), -1, pattern.length)
    mean = by_mode(seen.explained.posterior.h, seen, pattern)
    step = max(antennas // COMPARED - 1, 0) | 1  # Odd, so that it visits every row of a panel.
    band, mean = responses[:, ::step, ..., : mean.shape[4]], mean[:, ::step]
    mixing = squared(beams.streams)
    ours, theirs, apart = ((squared(a) @ pattern.shares).mean(1) for a in (band, mean, band - mean))
    # Paths that had no neighbours to share with would have the most error.
    own = np.minimum(prior.error, (prior.variance / (1 + prior.variance)).sum((1, 3)))
    by_stream = mixing @ prior.opinion, apart.reshape(grids, -1), np.matvec(mixing, own) / antennas
    explained = seen.explained
    smooth = (1 - explained.weighed.draws.unstructured) * (explained.jumps == 0)
    judged = weigh_correction(*by_stream, seen.error * len(pattern.pilots), smooth)
    trust, error = (figure.astype(np.float32).reshape(ours.shape) for figure in judged)
    power = trust * ours + (1 - trust) * (theirs - trust * apart)
    return Found(beams.some.copy(), responses, trust, np.maximum(power, 0), error)


def weigh_correction(
    opinion: Real, distance: Real, own: Real, expected: Real, smooth: Real
) -> tuple[Real, Real]:
    """[grids, streams]: the weight of the network's answer, and the error of the blend.

    Its likelihood would flatter it, as its prior was made from the same y. So its log-odds are
    learned, and so is the explanations' error over what is `expected` of all their streams. Both
    are lines in the logarithm of the two answers' distance, over that expected error.
    """
    (odds, slope, doubt, growth), each = (
        np.moveaxis(opinion, 2, 0),
        expected[:, None] / own.shape[1],
    )
    # The network knows smooth channels alone, and its doubt is of quirks that were missed.
    near = np.minimum(expected / (distance.sum(1) + CLOSEST), 1) ** (2 - 2 * np.minimum(smooth, 1))
    apart = np.log(distance / each + CLOSEST)
    trust = near[:, None] * (1 + np.tanh((odds + slope * apart) / 2)) / 2
    theirs = each * np.exp(smooth[:, None] * np.tanh(doubt + growth * apart))
    return trust, theirs + trust**2 * (own - theirs)
