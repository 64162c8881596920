"""What y shows and h does not, kept at the pilots as least squares would."""

import numpy as np

from beamscore.method.grid.back import Wanted
from beamscore.method.grid.layout.pieces import Layout
from beamscore.method.ndarrays import Complex, Integer, Real, squared
from beamscore.method.stopwatch import stage


@stage("inverse")
def keep(
    y: Complex, layout: Layout, ports: Integer, share: Real, wanted: Wanted, h: Complex
) -> None:
    """Add to h the least change that would explain each grid's `share` of the residual.

    y is [grids, n_rx, rows, band], and h has only the given ports.
    """
    pilots, symbols = layout.pilots[ports], layout.symbols
    first = int(layout.pilots.any((0, 1)).argmax())
    columns = np.flatnonzero(
        (wanted.subcarriers >= first) & (wanted.subcarriers < first + y.shape[3])
    )
    band = wanted.subcarriers[columns] - first
    for place, row in np.argwhere(wanted.symbols[:, None] == symbols):
        sent = pilots[:, row, band + first].astype(complex)
        power = squared(sent).sum(0)
        inverse = sent.conj() / np.where(power > 0, power, 1)
        for i in np.flatnonzero(share):
            own = h[i, :, :, place]
            left = y[i, :, row][:, band] - (own[..., columns] * sent).sum(1)
            own[..., columns] += share[i] * left[:, None] * inverse
