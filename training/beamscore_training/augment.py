"""Changes to a channel that give another plausible channel."""

import numpy as np

from beamscore.method.kernels.snapshot_beams import steering
from beamscore.method.ndarrays import Complex, complex_noise
from beamscore_training.channels import unit_power
from beamscore_training.recipe import Augment

Panels = tuple[tuple[int, int, int], tuple[int, int, int]]


def reorder_ports(h: Complex, panels: Panels, rng: np.random.Generator) -> Complex:
    """Number polarisations, columns and rows in a random order, as simulators differ in it."""
    order = rng.permutation(3)
    return h.reshape(*panels[0], *panels[1]).transpose(*order, *(order + 3)).reshape(h.shape)


def crop(h: Complex, shape: tuple[int, int], rng: np.random.Generator) -> Complex:
    """A random sub-array. A run of a uniform linear array is one too."""
    row, column = (rng.integers(h.shape[axis] - shape[axis] + 1) for axis in (0, 1))
    return h[row : row + shape[0], column : column + shape[1]]


def vary(h: Complex, shares: Augment, rng: np.random.Generator) -> Complex:
    """Apply each change to its share of a batch [batch, n_rx, n_tx]."""
    count, n_rx, n_tx = h.shape

    def chosen(share: float) -> np.ndarray:
        return np.asarray(rng.random(count) < share)

    h = h * np.exp(2j * np.pi * rng.random((count, 1, 1))).astype(np.complex64)
    for mirror in (np.conj, lambda h: h[:, ::-1], lambda h: h[:, :, ::-1]):
        some = chosen(shares.mirror)
        h[some] = mirror(h[some])

    turn = rng.uniform(-1, 1, (2, count)) * chosen(shares.steer)
    # Half of the faulty arrays have wholly unknown phases, and the rest anything up to that.
    spread = np.minimum(rng.uniform(0, 2, (count, 1)), 1) * chosen(shares.miscalibrate)[:, None]
    rx, tx = (
        steering(bins, n) * np.exp(1j * spread * rng.uniform(-np.pi, np.pi, (count, n)))
        for bins, n in zip(turn, (n_rx, n_tx), strict=True)
    )
    if shares.near_field:  # TR 38.901's waves are plane. At 64 antennas and 6 GHz, 0.6 rad is 70 m.
        edge_phase = rng.uniform(-0.6, 0.6, (count, 1)) * chosen(shares.near_field)[:, None]
        rx *= np.exp(1j * edge_phase * np.linspace(-1, 1, n_rx) ** 2)
    h *= rx.astype(np.complex64)[:, :, None] * tx.astype(np.complex64)[:, None, :]

    scatter_db = np.where(chosen(shares.scatter), rng.uniform(-40, -24, count), -np.inf)
    scatter_db = np.where(chosen(shares.rayleigh), rng.uniform(-15, 35, count), scatter_db)
    scatter = (10 ** (scatter_db / 20)).astype(np.float32)[:, None, None]
    return unit_power(h + scatter * complex_noise(h.shape, rng))
