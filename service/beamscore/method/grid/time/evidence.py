"""The weight of each Doppler spread under each of `factors`, from a port's strongest delays."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.spectra import HALO
from beamscore.method.grid.time.tables import Tables
from beamscore.method.ndarrays import Complex, Integer, Real, softmax, squared

# For each port, and more with many moments. With few, weaker delays are picked for their noise,
# which passes for motion.
_DELAYS = 8


class Limits(NamedTuple):
    """Of the delays that count."""

    number: int
    chance: Real  # [ports]: the energy that it gives them.
    allowed: Real  # The range in which they may lie, in pairs of delays.


def limits(pattern: Pattern, antennas: int) -> Limits:
    moments, window = np.count_nonzero(pattern.moments.amplitude, 1), pattern.moments.window
    # A still path shows a moment's window away too, as if it moved.
    allowed = [0, window * pattern.n_fft / 2] if window < pattern.window else [-np.inf, np.inf]
    count = min(_DELAYS + 2 * int(moments.max()) // antennas, pattern.delays // 2)
    return Limits(count, moments + 2 * np.sqrt(moments / antennas), np.array(allowed))


def strongest_looks(
    spectrum: Complex, start: Integer, merging: Real, within: Limits
) -> tuple[Complex, Real, Complex]:
    """Of every other delay, each port's strongest, [grids, ports, delays, antennas, moments]. Then
    their SNR, and the moments' covariance."""
    (count, chance, _), allowed = within, within.allowed - start[:, None] / 2
    merged = merging @ spectrum[..., HALO:-HALO:2]
    energy, every = squared(merged).mean(1).sum(2), np.arange(merged.shape[4])
    energy *= (allowed[:, None, :1] <= every) & (every <= allowed[:, None, 1:])
    best = np.argsort(-energy, kind="stable")[..., :count]
    z = np.take_along_axis(merged.transpose(0, 2, 4, 1, 3), best[..., None, None], 2)
    # Less what chance gives, or noise that was picked for its strength would pass for motion.
    power = np.maximum(np.take_along_axis(energy, best, 2) - chance[:, None], 0.01)
    weighted = (z * np.sqrt(power / (1 + power))[..., None, None]).reshape(
        *z.shape[:2], -1, z.shape[4]
    )
    return z.copy(), power.astype(np.float32), weighted.mT @ weighted.conj()


def likelihoods(z: Complex, power: Real, factors: Complex, table: Tables, amplitude: Real) -> Real:
    """[grids, ports, factors, spreads]. Each delay has its own power."""
    (grids, ports, delays, antennas, moments), values = z.shape, table.values
    undone = z.reshape(grids, ports, 1, -1, moments) * factors[:, :, :3, None].conj()
    energy = squared(undone @ table.vectors[:, None])
    energy = energy.reshape(*energy.shape[:3], delays, antennas, *values.shape[1:]).sum(4)
    snr = (power[..., None, None] * values[:, None])[:, :, None]
    # The error of an extension is the strong delays', so they count for more.
    weight = np.sqrt(power / power.max(2, keepdims=True))
    cost = (energy / (1 + snr) + antennas * np.log1p(snr)).sum(5, float)
    likelihood: Real = -np.vecmat(weight[:, :, None], cost)
    if factors.shape[2] < 4:
        return likelihood
    gains, precise = factors[:, :, 3] * amplitude, z.astype(complex)  # For a still channel alone.
    along = squared(precise @ gains[:, :, None, :, None].conj()).sum((3, 4))
    along *= power / (1.0 + power.astype(float)) / (squared(gains).sum(2, keepdims=True) + 1e-40)
    left = squared(precise).sum((3, 4)) - along + antennas * np.log1p(power)
    with_gains = np.full_like(likelihood[:, :, :1], -np.inf)
    with_gains[..., 0, 0] = -np.vecdot(weight, left)
    return np.concatenate([likelihood, with_gains], 2)


def weights_of(likelihood: Real, in_factors: Real, in_spreads: Real) -> Real:
    """Only what is smooth can be followed between the pilots, so the weights of the first two
    factors are made whole. Those of the others are shares of all."""
    odds, (grids, ports, _, spreads) = likelihood + in_factors[..., None], likelihood.shape
    if ports > 1:  # They are mostly one terminal's, and then each learns from the others.
        own = softmax(odds.swapaxes(2, 3))[1]
        others = in_spreads + own.sum(1, keepdims=True) - own
        others -= softmax(others)[1][..., None]
        in_spreads = np.logaddexp(others, in_spreads + priors.APART)
    odds = (odds + in_spreads[..., None, :]).reshape(grids, ports, -1)
    weights = softmax(odds)[0].astype(float)
    weights[..., : 2 * spreads] = softmax(odds[..., : 2 * spreads])[0]
    return weights.reshape(likelihood.shape)
