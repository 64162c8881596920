"""The likeliest factor for each moment, of each kind: none, a ramp, a phase, a phase and a gain."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.layout.pattern import Moments
from beamscore.method.ndarrays import Complex, Integer, Real, strongest

_FASTEST = 0.2  # The largest offset that is looked for, in cycles per symbol.


class Factors(NamedTuple):
    """Each field is [grids, ports, ...]. Two moments have the first two kinds alone."""

    values: Complex  # [..., kinds, moments]
    belief: Real  # [..., kinds], less the cost of having been fitted.
    blur: Real  # The variance of one moment's phase or gain.
    shift: Real  # The ramp's, in cycles per symbol.
    sharpness: Real  # One over its variance.


class Ramps(NamedTuple):
    """Shifts as far as the moments tell them apart, and the belief in each."""

    shifts: Real
    belief: Real


def ramps(times: Integer) -> Ramps:
    step = 0.2 / (np.ptp(times) + 2)
    highest = int(min(1 / np.gcd.reduce(np.diff(times)), _FASTEST) / step) + 1
    shifts = np.arange(-highest, highest + 1) * step
    return Ramps(shifts, np.log(priors.offset(shifts)))


def _likeliest_ramp(
    covariance: Complex, amplitude: Real, times: Integer, shifts: Real, belief: Real
) -> tuple[Real, Real]:
    """The last two fields of `Factors`."""
    products = covariance * amplitude[..., None] * amplitude[:, None]
    waves = np.exp(1j * np.pi * np.outer(times, shifts))
    shift = shifts[((waves.conj() * (products @ waves)).real.sum(2) + belief).argmax(2)]
    lags, step = np.pi * np.subtract.outer(times, times), shifts[1] - shifts[0]
    for _ in range(2):  # Newton's method.
        terms = products * np.exp(-1j * shift[..., None, None] * lags)
        sharpness = np.maximum((terms.real * lags**2).sum((2, 3)), 0) + np.exp(2 * belief.max())
        shift = shift + np.clip((terms.imag * lags).sum((2, 3)) / sharpness, -step, step)
    return shift, sharpness


def fit(covariance: Complex, moments: Moments, tried: Ramps) -> Factors:
    """From the moments' covariance [grids, ports, moments, moments], in noise of variance 1."""
    times, amplitude = moments[:2]
    shift, sharpness = _likeliest_ramp(covariance, amplitude, times, *tried)
    count, ramp = np.count_nonzero(amplitude, 1), np.exp(1j * np.pi * shift[..., None] * times)
    fitted = np.log(priors.offset(shift) * np.sqrt(2 * np.pi / sharpness))
    values, blur = [np.ones_like(ramp), ramp], np.zeros_like(shift)
    belief = [blur, np.where(count > 1, priors.OFFSET + np.minimum(fitted, 0), -np.inf)]
    if len(times) > 2:
        strengths, vectors = strongest(covariance, 1)
        own = vectors[..., 0] * ramp.conj() / np.where(amplitude, amplitude, np.inf)
        own *= np.exp(-1j * np.angle(own.sum(2, keepdims=True)))
        angle = np.angle(own) * (amplitude != 0)
        blur, cost = count / (2 * strengths[..., 0] + 1e-9), np.zeros_like(shift)
        for change in (angle, np.abs(own) - 1):
            wander = (np.square(change) * amplitude**2).sum(2)
            cost = (
                cost + (count - 1) / 2 * (np.log(np.maximum(wander / blur, 1)) + 1) - priors.QUIRK
            )
            belief.append(np.where(count > 2, -cost, -np.inf))
        values += [np.exp(1j * angle) * ramp, own * ramp]
    stacked = np.stack(values, 2, dtype=np.complex64), np.stack(belief, 2)
    return Factors(*stacked, np.minimum(blur, 1), shift, sharpness)
