"""Antennas or directions with noise of their own.

The residual proposes them. What y holds along each is then a grid of one antenna, and is weighed
as any other: a late echo has a smooth explanation, and an interferer has none.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method import interference
from beamscore.method.grid.explain import posterior, survey
from beamscore.method.grid.explain.priors import FAINTEST, QUIRK
from beamscore.method.grid.explain.weigh import weigh
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import Complex, Integer, Real, squared

SAMPLES = 256  # Of the residual, or four for each antenna.
_UNSEEN = 10.0  # Pilots' worth of noise, under which a channel does not show.
_STATED = 8.0  # A given noise variance this far over the floor may count the interference too.
_HARMFUL = 0.05  # Of a direction's power. Less is as likely what the tiles miss of a dense channel.
_RAISED = 2.0  # Over the floor: less noise than this is not worth turning down.


class Evenness(NamedTuple):
    """Of samples of the residual, as `interference.stands_out` takes it. Each field is [grids]."""

    samples: Integer
    loudest: Real
    unevenness: Real


def evenness(residual: Complex, absorbed: float, tiling: Tiling) -> Evenness:
    """For one grid's residual [antennas, rows, positions], as a batch."""
    samples = _samples(residual, absorbed, tiling)
    gram = (samples @ samples.conj().T).astype(complex)
    powers = np.sort(gram.diagonal().real)
    loudest = powers[-1] / (powers[(len(powers) - 1) // 2] + 1e-30)
    unevenness = squared(gram).sum() / (powers.sum() ** 2 + 1e-60)
    return Evenness(np.array(samples.shape[1:]), loudest[None], unevenness[None])


def _samples(residual: Complex, absorbed: float, tiling: Tiling) -> Complex:
    """An interferer is on every element, and the misfit of a quirk on a few, which are left out."""
    at, most = tiling.elements, max(SAMPLES, 4 * len(residual)) * (len(residual) > 1)
    count = min(int(len(at) * (1 - absorbed)), most)
    taken = at[np.arange(count) * len(at) // max(count, 1)]
    samples = residual.reshape(len(residual), -1).take(taken, 1)
    return samples[:, np.argsort(squared(samples).sum(0), kind="stable")[: count - count // 10]]


def propose(residual: Complex, absorbed: float, tiling: Tiling) -> Interference | None:
    """From one grid's residual [antennas, rows, positions]."""
    if (samples := _samples(residual, absorbed, tiling)).shape[1] < 2:
        return None
    found = interference.find(samples * np.float32((1 - absorbed) ** -0.5), pure=False)
    return found if found is not None and found.floor > FAINTEST / 10 else None


def confirm(
    proposed: Interference, y: Complex, given: float, pattern: Pattern, tiling: Tiling
) -> Interference | None:
    """Those of the directions along which y is likelier noisy than smooth."""
    along = proposed.along(y)[:, None]
    power = squared(along).sum((1, 2, 3), float) / pattern.elements + FAINTEST
    # A direction that was picked for its noise has more by chance, and the rest have less.
    rest = (len(y) - len(along)) * pattern.elements / 2
    luck = (1 + (len(y) / pattern.elements) ** 0.5) ** 2 * float(survey.margin(np.array(rest + 1)))
    floor = np.fmax(proposed.floor * luck, min(given, _STATED * proposed.floor)) / power
    weighed = weigh(along / np.sqrt(power, dtype="f")[:, None, None, None], pattern, tiling, floor)
    raised = weighed.overruled & (weighed.observed > np.maximum(_RAISED * floor, _HARMFUL))
    white = (
        (weighed.draws.shapeless > 0.5) & (weighed.quietest > 1 / _RAISED) & (_RAISED * floor < 1)
    )
    kept = proposed.only(list(raised | white))
    return kept if kept.strength.size else None


def leave_a_channel(noisy: Interference, y: Complex, pattern: Pattern, tiling: Tiling) -> bool:
    """Under wrong pilots the channel itself looks like interference, and nothing else is left."""
    rest = y - noisy.spread(noisy.along(y), np.ones(1))
    rest *= float(squared(rest).sum() / (len(y) * pattern.elements) + FAINTEST) ** -0.5
    return bool(weigh(rest[None], pattern, tiling, np.full(1, np.nan)).presence[0] > -4 * QUIRK)


def turn_down(
    noisy: Interference, y: Complex, fit: Complex | None, pattern: Pattern, tiling: Tiling
) -> tuple[Complex, float]:
    """y with white noise, and the power per pilot that the channel may have lost by it.

    Along each noisy direction, the channel is taken to be `fit` and the posterior mean of the rest.
    """
    whole = noisy.along(y)
    along = (whole if fit is None else noisy.along(y - fit))[:, None]
    power: Real = squared(along).sum((1, 2, 3)) / pattern.elements + FAINTEST
    noise, scale = noisy.strength * noisy.floor, np.sqrt(power)[:, None, None, None]
    weighed = weigh(along / scale, pattern, tiling, noise / power)
    found = posterior.mean(along / scale, pattern, tiling, weighed)
    residual = posterior.centred(found.residual, -weighed.centre, pattern) * scale
    noise = weighed.noise * power  # What was taken for it may have held the channel too.
    shown = weighed.presence > -QUIRK
    left = np.where(shown[:, None, None, None], residual, along)[:, 0]
    # What does not show is weaker than the other directions' mean, too.
    others = squared(y - noisy.spread(whole, np.ones(1))).sum() / len(y)
    unseen = np.minimum(others / 2, noise * _UNSEEN) / pattern.elements
    lost = np.where(shown, found.absorbed * noise, unseen)
    lost = (lost + _leaked(noise, squared(whole).sum((1, 2)) / pattern.elements)).sum()
    return y - noisy.spread(left, 1 - noisy.strength**-0.5), float(lost) / len(y)


def _leaked(noise: Real, power: Real) -> Real:
    """Noise along a stronger channel may be that channel's own, as under too short a prefix.

    A path that loses a share ε of its amplitude spreads 2ε of its power, and is off by ε².
    """
    ratio = noise / np.maximum(power - noise, FAINTEST)
    error: Real = noise * ratio / 4 * np.maximum(1 - ratio, 0)
    return error
