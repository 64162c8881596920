"""A grid's pilots as a scrambling of unit modulus, times a pattern that many slots share."""

import numpy as np

from beamscore.method.ndarrays import Complex

_STEPS = 2.0**16  # To a port's amplitude. Rounding leaves a pattern the same in every bit.


def split(pilots: Complex) -> tuple[Complex, Complex]:
    """For pilots [..., n_tx, rows, columns]: that pattern, and what turns y into its answer."""
    first = np.take_along_axis(pilots, (pilots != 0).argmax(-3, keepdims=True), -3)
    size = np.abs(first)
    undo = first.conj() / np.where(size, size, 1)
    strongest = np.abs(pilots).max((-2, -1), keepdims=True)
    step = 2 ** (np.rint(np.log2(strongest, dtype=float) * _STEPS / 4) * (4 / _STEPS)) / _STEPS
    pattern: Complex = (np.rint(pilots * undo / step) * step + 0j).astype(np.complex64)
    return pattern, undo
