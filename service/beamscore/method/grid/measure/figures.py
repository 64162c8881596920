"""All the measurements of a batch, with NaN for those that its pilots cannot show."""

from typing import NamedTuple

import numpy as np

from beamscore.method.checks.findings import Finding
from beamscore.method.checks.grid import Checked
from beamscore.method.grid.layout.stretches import Frame
from beamscore.method.grid.measure import noise, ports
from beamscore.method.ndarrays import Complex, Flags, Real, squared
from beamscore.method.stopwatch import stage


class Measured(NamedTuple):
    """Each field is [grids, n_tx], but the last."""

    power: Real
    delay: Real
    delay_spread: Real
    frequency_offset: Real
    doppler_spread: Real
    noise_cov: Complex  # [grids, n_rx, n_rx]


@stage("inverse")
def measure(y: Complex, frame: Frame, h: Complex, found: Checked, noise_var: Real) -> Measured:
    """For y [grids, n_rx, rows, band], the whole of its h, and `noise_var` [grids, n_rx]."""
    rows, columns = np.nonzero(frame.pilots.any(0))
    residual, error = y[:, :, rows, columns - columns.min()], np.zeros(len(y))
    symbols, sent = frame.symbols[rows], frame.pilots[:, rows, columns]

    def share(t: int) -> Complex:
        own = sent[t] != 0
        fit: Complex = h[:, :, t, symbols[own], columns[own]] * sent[t, own]
        return fit

    for t, port in enumerate(sent):
        residual[..., port != 0] -= share(t)
        error += found.err_var[:, t, symbols, columns] @ squared(port) / len(rows)
    figures = np.empty((5, len(y), len(sent)))
    for t, port in enumerate(sent):
        own = h[:, :, t], found.err_var[:, t], frame.pilots[t] != 0, frame.symbols
        power = ports.power(share(t), residual[..., port != 0], port)
        figures[..., t] = power, *ports.over_frequency(*own), *ports.over_time(*own)
    turning, moving = _shown(frame)
    figures[3, :, ~turning] = figures[4, :, ~moving] = np.nan
    figures[3:, found.findings & Finding.FAST_FADING != 0] = np.nan
    figures[1:, found.findings & Finding.NO_SIGNAL != 0] = np.nan
    return Measured._make([*figures, noise.covariance(residual, noise_var, error)])


def _shown(frame: Frame) -> tuple[Flags, Flags]:
    """The ports whose phase is seen at two moments, and those whose channel is."""
    tracked, moving = np.zeros((2, len(frame.pilots)), bool)
    for stretch in frame.stretches:
        for piece in stretch.period.layout.pieces:
            own = stretch.ports[piece.ports]
            moving[own] |= np.count_nonzero(piece.pattern.moments.amplitude, 1) > 1
            if piece.tracking is not None:
                tracked[own] |= piece.tracking[0].pilots.any((1, 2))
    return tracked | moving, moving
