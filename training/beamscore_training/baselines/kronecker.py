"""The Kronecker GMM: a mixture for each array, and a component R_rx ⊗ R_tx for each pair."""

from functools import lru_cache

import numpy as np

from beamscore.arrays import Complex, Real
from beamscore.beamspace import dft
from beamscore_training.baselines import mixture
from beamscore_training.baselines.base import Denoiser, responsibilities

_MOST_VECTORS = 60_000
_VECTORS_PER_COMPONENT = 400
_COMPONENTS_PER_ANTENNA = 2


def fit(channels: Complex) -> Denoiser:
    beams = dft(channels).forward(channels)
    return denoiser(_side(beams.mT), _side(beams), float(np.mean(np.abs(channels) ** 2)))


def _side(beams: Complex) -> list[mixture.Gaussian]:
    """A mixture over the last axis. Its vectors are taken at single antennas of the other array."""
    antennas = np.fft.ifft(beams, axis=1, norm="ortho").reshape(-1, beams.shape[2])
    vectors = np.random.default_rng(0).permutation(antennas)[:_MOST_VECTORS]
    size = vectors.shape[1]
    components = min(_COMPONENTS_PER_ANTENNA * size, len(vectors) // _VECTORS_PER_COMPONENT)
    return mixture.fit(vectors, max(components, 1) if size > 1 else 1, size)


def denoiser(rx: list[mixture.Gaussian], tx: list[mixture.Gaussian], power: float) -> Denoiser:
    """For mixtures over the columns and the rows of channels in beamspace, of mean `power`."""
    rx_variances, rx_axes = np.linalg.eigh([g.covariance() for g in rx])
    tx_variances, tx_axes = np.linalg.eigh([g.covariance() for g in tx])
    # Along the two sets of axes, each pair's covariance is diagonal: [rx, n_rx, tx, n_tx].
    variances = np.maximum(np.multiply.outer(rx_variances, tx_variances) / power, 0)
    log_weights = np.log(np.multiply.outer([g.weight for g in rx], [g.weight for g in tx]))
    rx_analysis, tx_analysis = rx_axes.conj().mT, np.concatenate(tx_axes.conj(), 1)

    @lru_cache(maxsize=1)
    def observed(noise_var: float) -> tuple[Real, Real]:
        total = variances + np.float32(noise_var)
        return 1 / total, log_weights - np.log(total).sum((1, 3), dtype=float)

    def one(x: Complex, noise_var: float) -> Complex:
        precision, constant = observed(noise_var)
        along = (rx_analysis.reshape(-1, len(x)) @ x @ tx_analysis).reshape(precision.shape)
        log_joint = constant - (np.abs(along) ** 2 * precision).sum(1).sum(2)
        shares = responsibilities(log_joint.reshape(1, -1)).reshape(log_joint.shape)
        i, j = np.nonzero(shares)
        kept = along[i, :, j] * (variances[i, :, j] * precision[i, :, j])
        estimate: Complex = np.tensordot(shares[i, j], rx_axes[i] @ kept @ tx_axes[j].mT, 1)
        return estimate

    def denoise(z: Complex, noise_var: float) -> Complex:
        beamspace = dft(z)
        estimates = [one(x, noise_var) for x in beamspace.forward(z)]
        return beamspace.back(np.array(estimates, z.dtype))

    return denoise
