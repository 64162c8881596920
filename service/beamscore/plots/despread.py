"""Least squares at one port's pilots, from y and the pilots alone."""

from itertools import product
from typing import NamedTuple

import numpy as np

from beamscore.method.ndarrays import Complex, Integer, Real

# Symbols and subcarriers over which a channel may be taken as constant, smallest groups first.
_GROUPS = sorted(product((1, 2, 4, 8, 16), (1, 2, 3, 4, 6, 8, 12, 16, 32, 64)), key=np.prod)
_MOST_NOISE = 4  # Times that of a port which has its elements to itself.


class Points(NamedTuple):
    h: Complex  # [n_rx, points]
    tones: Real
    noise_gain: Real  # Each point's noise variance over that of y.


def despread(y: Complex, pilots: Complex, tones: Integer, port: int, row: int) -> Points:
    """For y [n_rx, rows, n_sc] and pilots [n_tx, rows, n_sc], at one row.

    Ports that share elements are parted over the smallest groups of neighbours that mostly can.
    """
    own, used = np.flatnonzero(pilots[port].any(1)), np.flatnonzero(pilots[port, row])
    best, best_share = Points(y[:, row, :0], np.empty(0), np.empty(0)), 0.0
    for length, width in _GROUPS:
        if length > len(own) or width > len(used):
            continue
        rows = own[own.searchsorted(row) // length * length :][:length]
        columns = used[: len(used) // width * width].reshape(-1, width)
        sent = _grouped(pilots, rows, columns).astype(complex)
        sharing = np.flatnonzero(sent.any((0, 2)))
        sent, place = sent[:, sharing], sharing.searchsorted(port)
        weights = np.linalg.pinv(sent, 1e-4)[..., place]
        passed = (sent @ weights[..., None])[:, place, 0].real
        gain = np.sum(np.abs(weights) ** 2, 1)
        alone = 1 / np.sum(np.abs(sent[:, place]) ** 2, 1)
        parted = (passed > 0.999) & (gain < _MOST_NOISE * alone)
        if parted.mean() > best_share:
            h = (_grouped(y, rows, columns) @ weights[..., None])[parted, :, 0].T
            best, best_share = (
                Points(h, tones[columns[parted]].mean(1), gain[parted]),
                parted.mean(),
            )
        if best_share > 0.9:
            break
    return best


def _grouped(values: Complex, rows: Integer, columns: Integer) -> Complex:
    """[antennas or ports, rows, n_sc] as [groups, antennas or ports, elements]."""
    taken = values[:, rows][..., columns]
    return taken.transpose(2, 0, 1, 3).reshape(len(columns), len(values), -1)
