"""The likeliest factor for each moment, of each kind: none, a ramp, a phase, a phase and a gain."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.priors import OFFSET, QUIRK
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Complex, Real, turns

_FASTEST = 0.2  # The largest offset that is looked for, in cycles per symbol.


class Factors(NamedTuple):
    """Each field is [grids, ports, ...]. Two moments have the first two kinds alone."""

    values: Complex  # [..., kinds, moments]
    belief: Real  # [..., kinds], less the cost of having been fitted.
    blur: Real  # The variance of one moment's phase or gain.
    shift: Real  # The ramp's, in cycles per symbol.
    sharpness: Real  # One over its variance.


def fit(covariance: Complex, pattern: Pattern) -> Factors:
    """From the moments' covariance [grids, ports, moments, moments], in noise of variance 1."""
    times, amplitude = pattern.moments.times / 2, pattern.moments.amplitude
    count = np.count_nonzero(amplitude, 1)
    shift, sharpness = _ramp(covariance * amplitude[..., None] * amplitude[:, None], pattern)
    ramp = np.exp(2j * np.pi * shift[..., None] * times)
    fitted = np.minimum(np.log(priors.offset(shift) * np.sqrt(2 * np.pi / sharpness)), 0)
    values, blur = [np.ones_like(ramp), ramp], np.zeros_like(shift)
    belief = [blur, np.where(count > 1, OFFSET + fitted, -np.inf)]
    if len(times) > 2:
        strengths, vectors = np.linalg.eigh(covariance)
        own = vectors[..., -1] * ramp.conj() / np.where(amplitude, amplitude, np.inf)
        own *= np.exp(-1j * np.angle(own.sum(2, keepdims=True)))
        blur, cost = count / (2 * strengths[..., -1] + 1e-9), np.zeros_like(shift)
        for change in (np.angle(own), np.abs(own) - 1):
            wander = (np.square(change) * amplitude**2).sum(2)
            cost = cost + (count - 1) / 2 * (np.log(np.maximum(wander / blur, 1)) + 1) - QUIRK
            belief.append(np.where(count > 2, -cost, -np.inf))
        values += [np.exp(1j * np.angle(own)) * ramp, own * ramp]
    stacked = np.stack(values, 2, dtype=np.complex64)
    return Factors(stacked, np.stack(belief, 2), np.minimum(blur, 1), shift, sharpness)


@remembered
def _candidates(pattern: Pattern) -> tuple[Real, Complex, Real]:
    """Shifts as far as the moments tell them apart, their ramps, and the belief in each."""
    times = pattern.moments.times
    step = 0.2 / (np.ptp(times) + 2)
    highest = int(min(1 / np.gcd.reduce(np.diff(times)), _FASTEST) / step) + 1
    shifts = np.arange(-highest, highest + 1) * step
    return shifts, turns(np.outer(times / 2, shifts)), np.log(priors.offset(shifts))


def _ramp(products: Complex, pattern: Pattern) -> tuple[Real, Real]:
    shifts, ramps, belief = _candidates(pattern)
    shift = shifts[((ramps.conj() * (products @ ramps)).real.sum(2) + belief).argmax(2)]
    lags, step = np.pi * np.subtract.outer(*[pattern.moments.times] * 2), shifts[1] - shifts[0]
    for _ in range(2):  # Newton's method.
        terms = products * np.exp(-1j * shift[..., None, None] * lags)
        sharpness = np.maximum((terms.real * lags**2).sum((2, 3)), 0) + np.exp(2 * belief.max())
        shift = shift + np.clip((terms.imag * lags).sum((2, 3)) / sharpness, -step, step)
    return shift, sharpness
