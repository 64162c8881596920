"""Noisy antennas in a matrix without spare pilots, where only the other antennas can tell."""

import math

import numpy as np

from beamscore.method.interference import Interference
from beamscore.method.ndarrays import TINY, Complex, Flags, Real
from beamscore.method.snapshot.floor import FEWEST_BEAMS

ALONE = 3.5  # Over the next loudest antenna, which fading seldom gives.


def find(z: Complex, given: float) -> Interference | None:
    """Rows that lie far outside what the other rows span.

    The distance is Mahalanobis's, with the row itself left out.
    """
    n_rx, whole, z = len(z), z, z[:, : len(z) // 4]
    n_tx = z.shape[1]
    if n_rx < FEWEST_BEAMS or not z.any():
        return None
    powers = np.vecdot(z, z).real / n_tx + TINY
    if n_tx < 4:
        return _impulses(z, powers, given)
    inverse = np.linalg.inv(z.conj().T @ z + 1e-9 * powers.sum() * np.eye(n_tx))
    leverage = np.vecdot(z, z @ inverse).real
    variances = leverage / np.maximum(1 - leverage, 1e-9) / inverse.trace().real
    usual, strength = float(np.median(variances)), powers / np.median(powers)
    hot = (variances > max(usual, given) * (2 + 40 / n_tx + 100 / n_rx)) & (
        variances > 0.1 * powers
    )
    # An antenna with more gain is far out too, but only as far as it is strong.
    unstructured = usual > 0.3 * np.median(powers)
    # Where antennas are far apart, a terminal reaches some far more strongly, but by degrees.
    ordered = np.sort(strength)[-(n_rx // 4) - 1 :]
    apart = ordered[1:][(ordered[1:] > 20) & (ordered[1:] > 4 * ordered[:-1])].min(initial=np.inf)
    hot &= (strength >= apart) if unstructured else (variances > 2.5 * usual * strength)
    loud = (strength > 5) & (variances > 0.4 * powers)
    even = n_rx >= 2 * FEWEST_BEAMS and np.quantile(strength, 0.95) < 2.5
    if even and (loud & ~hot).any() and _quiet_beams(z) > 2 * _quiet_beams(z * ~loud[:, None]):
        hot |= loud  # A rich channel spans everything, but leaves beams empty that these fill.
    if whole.shape[1] > n_rx:  # On a downlink a near user stands out too, but has a direction.
        spectrum = np.square(np.abs(np.fft.fft(whole)))
        hot &= spectrum.max(1) < spectrum.mean(1) * (math.log(whole.shape[1]) + 5)
    return _hot(hot, np.minimum(variances, powers), min(given, usual))


def _quiet_beams(z: Complex) -> float:
    beams = np.fft.fft(z, axis=0)
    return float(np.sort(np.vecdot(beams, beams).real)[: len(z) // 4].sum())


def _impulses(z: Complex, powers: Real, given: float) -> Interference | None:
    """Too few columns span nothing. A row must then be far louder than a plane wave in the rest."""
    usual = float(np.median(powers))
    hot = (powers > usual * (10 + 15 / z.shape[1])) | (powers > ALONE * np.sort(powers)[-2])
    beams = np.square(np.abs(np.fft.fft(z[:, 0] * ~hot, 2 * len(z))))
    plain = usual < 1.3 * given or beams.max() > 0.15 * beams.sum()
    return _hot(hot, powers, min(given, usual)) if plain else None


def _hot(hot: Flags, variances: Real, floor: float) -> Interference | None:
    if not 0 < hot.sum() <= len(hot) // 4:
        return None
    strength = variances[hot] / (floor + TINY)
    return Interference(np.eye(len(hot))[:, hot] + 0j, strength, floor + TINY, np.flatnonzero(hot))
