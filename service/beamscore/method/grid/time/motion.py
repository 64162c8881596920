"""The explanations of a port's change over time, and the few modes that it then has.

Each is a Doppler spread under one of `factors`. They are weighed on the strongest delays of the
whole band, and their weighted covariance gives the modes, and the channel between the pilots.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.memory import remembered
from beamscore.method.grid.time import factors as factoring
from beamscore.method.grid.time.factors import Factors
from beamscore.method.grid.time.tables import MOST_MODES, belief, tables
from beamscore.method.ndarrays import Array, Complex, Integer, Real, softmax, squared

_LOOKS, _FEWEST_DELAYS = 128, 12  # Antennas times delays, for each port.
_MOST_STREAMS = 96
_ALIASED = 0.28  # Doppler spread times the gap, at which its two sides correlate by 0.35.
_UNLIKELY = 1e-3  # A weight that is not worth the work.


class Motion(NamedTuple):
    """Each field is [grids, ports, ...], but the first. Modes come strongest first."""

    kept: Integer  # [grids]: the modes that stand above the noise.
    modes: Complex  # [..., modes, rows]: orthonormal, from the rows of the spectrum.
    shares: Real  # [..., modes]: of the power.
    weights: Complex  # [..., n_sym, modes]: from the modes to the channel.
    unexplained: Real  # [..., n_sym]: the share of the power that they cannot tell.
    aliased: Real  # The weight of motion that is too fast for the pilots.
    offset: Real  # Cycles per symbol.


def weigh(spectrum: Complex, start: Integer, pattern: Pattern, doppler: float | None) -> Motion:
    """For [grids, antennas, ports, rows, every other delay from `start`], in noise of 1."""
    grids, antennas, ports = spectrum.shape[:3]
    if len(pattern.moments.times) == 1:
        fields: list[Array] = [field[None].repeat(grids, 0) for field in _lone(pattern, doppler)]
        return Motion(*fields)
    z, power = _strongest(spectrum, start, pattern)
    weighted = z * np.sqrt(power / (1 + power))[:, :, None, :, None]
    weighted = weighted.reshape(grids, ports, -1, z.shape[4])
    factors = factoring.fit((weighted.mT @ weighted.conj()).astype(complex), pattern)
    odds = _with_belief(_likelihood(z, power, factors, pattern), belief(pattern, doppler))

    # Only what is smooth can be followed between the pilots, so those weights are made whole.
    weights = softmax(odds.reshape(grids, ports, -1))[0].reshape(odds.shape)
    smooth = softmax(odds[:, :, :2].reshape(grids, ports, -1))[0].reshape(grids, ports, 2, -1)
    free = weights[:, :, 2:].sum((2, 3))[..., None, None]
    free[free < _UNLIKELY] = 0
    peak = power.max(2, keepdims=True) * antennas**0.5
    covariance, cross = _covariances(smooth, factors.shift, pattern)
    if free.any():
        own = _of_free_factors(weights[:, :, 2:] * (free > 0), factors, pattern)
        ridge = np.eye(z.shape[4]) * _UNLIKELY / peak[..., None]
        cross = (1 - free) * cross + cross @ np.linalg.solve(covariance + ridge, own)
        covariance = (1 - free) * covariance + own
    shares, vectors = np.linalg.eigh(covariance)
    most = min(MOST_MODES, max(_MOST_STREAMS // ports, 1))
    shares, vectors = np.maximum(shares[..., ::-1][..., :most], 0), vectors[..., ::-1][..., :most]
    kept = np.maximum((shares * peak > 1).sum(2).max(1), 1)

    deviation = tables(pattern).unexplained
    left = (1 - free) * deviation[:, kept - 1].swapaxes(0, 1) + free * deviation[:, -1]
    unexplained, aliased = _doubts(smooth, left, factors, pattern)
    return Motion(
        kept,
        vectors.conj().mT.astype(np.complex64) @ pattern.moments.merging,
        shares,
        cross @ vectors / (shares[:, :, None] + 1e-9),
        unexplained + free[..., 0] * factors.blur[..., None],
        aliased,
        smooth[:, :, 1].sum(2) * factors.shift,
    )


@remembered
def _lone(pattern: Pattern, doppler: float | None) -> Motion:
    """For one grid with pilots at one moment, which show no motion."""
    lags = np.abs(2 * np.arange(pattern.n_sym) - pattern.moments.times)
    spread = np.array([priors.WALKING if doppler is None else doppler])
    kept = priors.jakes(spread / 2, lags).repeat(len(pattern.pilots), 0)
    ones, none = np.ones((len(kept), 1)), np.zeros(len(kept))
    modes, left = pattern.moments.merging.astype(np.complex64), np.maximum(1 - kept**2, 0)
    return Motion(np.array(1), modes, ones, kept[..., None] + 0j, left, none, none)


def _strongest(spectrum: Complex, start: Integer, pattern: Pattern) -> tuple[Complex, Real]:
    """Each port's strongest delays [grids, ports, antennas, delays, moments], and their SNR."""
    (times, amplitude, merging, window), antennas = pattern.moments, spectrum.shape[1]
    if len(times) < spectrum.shape[3]:
        spectrum = merging @ spectrum
    energy = squared(spectrum).sum((1, 3)) / np.float32(antennas)
    if window < pattern.window:  # A still path shows a moment's window away too, as if it moved.
        delays = (start[:, None] + 2 * np.arange(spectrum.shape[4])) / (window * pattern.n_fft)
        energy *= np.abs(delays[:, None] - 0.25) <= 0.5
    best = np.argsort(-energy)[..., : max(_LOOKS // antennas, _FEWEST_DELAYS)]
    # Less what chance gives, or noise that was picked for its strength would pass for motion.
    count = np.count_nonzero(amplitude, 1)[:, None]
    excess = np.take_along_axis(energy, best, 2) - (count + 2 * np.sqrt(count / antennas))
    chosen = np.take_along_axis(spectrum.transpose(0, 2, 1, 4, 3), best[:, :, None, :, None], 3)
    return chosen, np.maximum(excess, 0.01, dtype=np.float32)


def _likelihood(z: Complex, power: Real, factors: Factors, pattern: Pattern) -> Real:
    """[grids, ports, factors, spreads], with each factor's belief. Each delay has its own power."""
    (grids, ports, antennas, _, moments), table = z.shape, tables(pattern)
    undone = z.reshape(grids, ports, 1, -1, moments) * factors.values[:, :, :3, None].conj()
    energy = squared(undone @ table.vectors[:, None])
    energy = energy.reshape(*energy.shape[:3], antennas, -1, *table.values.shape[1:]).sum(3)
    snr = power[..., None, None] * table.values[:, None]
    # The error of an extension is the strong delays', so they count for more.
    weight = np.sqrt(power / power.max(2, keepdims=True))
    gains = snr / (1 + snr) * weight[..., None, None]
    likelihood = np.einsum("btkdsm,btdsm->btks", energy, gains, dtype=float)
    likelihood -= antennas * np.vecmat(weight, np.log1p(snr).sum(4))[:, :, None]
    if factors.values.shape[2] > 3:  # Gains of their own are for a still channel.
        along = squared(z @ _unit(factors, pattern)[:, :, -1, None, :, None].conj()).sum((2, 4))
        each = along * (power / (1 + power)) - antennas * np.log1p(power)
        with_gains = np.full_like(likelihood[:, :, :1], -np.inf)
        with_gains[..., 0, 0] = np.vecdot(weight, each)
        likelihood = np.concatenate([likelihood, with_gains], 2)
    whole: Real = likelihood + factors.belief[..., None]
    return whole


def _with_belief(likelihood: Real, in_spreads: Real) -> Real:
    """The ports are mostly one terminal's, and then each learns its spread from the others."""
    if likelihood.shape[1] > 1:
        own = softmax(likelihood.swapaxes(2, 3))[1]
        others = in_spreads + own.sum(1, keepdims=True) - own
        in_spreads = np.logaddexp(others - softmax(others)[1][..., None], in_spreads + priors.APART)
    return likelihood + in_spreads[..., None, :]


def _covariances(smooth: Real, shift: Real, pattern: Pattern) -> tuple[Complex, Complex]:
    """Of the moments, and of every symbol with them, for weights [..., still or not, spreads]."""
    times, amplitude = pattern.moments[:2]
    every = np.concatenate([times, np.arange(0, 2 * pattern.n_sym, 2)])
    by_lag = (smooth @ tables(pattern).correlation).take(np.abs(every[:, None] - times), 3)
    turn = np.exp(1j * np.pi * shift[..., None] * every)
    turned = by_lag[:, :, 1] * turn[..., None] * turn[..., None, : len(times)].conj()
    cross: Complex = (by_lag[:, :, 0] + turned) * amplitude[:, None]
    return amplitude[..., None] * cross[:, :, : len(times)], cross[:, :, len(times) :]


def _unit(factors: Factors, pattern: Pattern) -> Complex:
    """The free factors as the moments show them, of unit norm."""
    values: Complex = factors.values[:, :, 2:] * pattern.moments.amplitude[:, None]
    values /= np.linalg.norm(values, axis=3, keepdims=True) + 1e-20
    return values


def _of_free_factors(weights: Real, factors: Factors, pattern: Pattern) -> Complex:
    """Their share of the moments' covariance."""
    times, values = pattern.moments.times, _unit(factors, pattern)
    by_lag = (weights @ tables(pattern).correlation).take(np.abs(times[:, None] - times), 3)
    own: Complex = np.einsum("btkij,btki,btkj->btij", by_lag, values, values.conj())
    return own


def _doubts(smooth: Real, left: Real, factors: Factors, pattern: Pattern) -> tuple[Real, Real]:
    """`Motion.unexplained` and `aliased`, from the deviation that each spread leaves."""
    table, times = tables(pattern), pattern.moments.times / 2
    by_spread, turned, apart = smooth.sum(2), smooth[:, :, 1].sum(2), table.gap > 1
    # The mean of the deviation, since that of the variance is all from the fastest explanations.
    unexplained = np.square(np.vecmat(by_spread, left))
    # A ramp may as well have turned the other way between the pilots.
    other = priors.offset(1 / table.gap - np.abs(factors.shift))
    mistaken = turned * other / (other + priors.offset(factors.shift)) * apart
    unexplained += np.square(2 * mistaken)[..., None] * table.between
    every = np.arange(pattern.n_sym)
    beyond = 2 * np.pi * (every - np.clip(every, times[0], times[-1]))
    unexplained += (turned / factors.sharpness)[..., None] * beyond**2
    too_fast = table.spreads * (table.gap[:, None]) > _ALIASED
    return np.minimum(unexplained, 1.5), (by_spread * too_fast).sum(2) * apart + mistaken
