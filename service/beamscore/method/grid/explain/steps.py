"""The likelihood of a step in the channel at every place at once, by sums along the tiles.

y is one grid's [antennas, rows, positions], and Q is the inverse of its covariance under a smooth
explanation.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import bank, priors
from beamscore.method.grid.explain.likelihood import OUTLINE
from beamscore.method.grid.explain.posterior import Filter
from beamscore.method.grid.explain.priors import FAINTEST, SNRS, Profile
from beamscore.method.grid.layout.tiles import Kind, Tiles, Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Array, Complex, Real, squared, turns


class Outline(NamedTuple):
    """The explanation with a low SNR under which jumps are weighed."""

    onset: float
    whitening: list[Real]  # For each kind.


@remembered
def outline(tiling: Tiling, window: float, explanation: int, spread: float) -> Outline:
    family, (timing, snr) = priors.family(window, tiling.width), divmod(explanation, len(SNRS))
    key = family.profiles[family.owner[timing]], spread, snr + (OUTLINE - 1 - snr) % 3
    matrices = [_whitening(tiles.kind, *key) for tiles in tiling.tiles]
    return Outline(float(family.onsets[timing]), matrices)


@remembered
def _whitening(kind: Kind, profile: Profile, spread: float, snr: int) -> Real:
    """[elements + 8, real and imaginary, 2 · elements]: to each element's innovation, given those
    before it and then those after. The next row has their log variances, and the rest are zero."""
    size = len(kind.row)
    covariance = SNRS[snr] * bank.covariance(kind, profile, spread) + np.eye(size)
    factors = np.linalg.cholesky([covariance, covariance[::-1, ::-1]])
    forward, backward = np.linalg.inv(factors)
    variances = 2 * np.log(factors.diagonal(0, 1, 2).real)
    both, table = (
        np.vstack([forward, backward[::-1, ::-1]]).T,
        np.zeros((size + 8, 2, 2 * size), "f"),
    )
    table[:size, 0], table[:size, 1] = both.real, both.imag
    table[size, 0] = np.concatenate([variances[0], variances[1, ::-1]])
    return table


def jumps(y: Complex, centre: float, kinds: list[Filter], under: Outline) -> Real:
    """By position: log p(before) + log p(from there on) − log p(both)."""
    sums, left, entries = np.zeros((2, y.shape[2]), np.float32), 0.0, 0
    for (tiles, *_), table in zip(kinds, under.whitening, strict=True):
        size, looks = len(tiles.kind.row), _looks(y, centre + under.onset, tiles)
        energies = squared(looks @ (table[:size, 0] + 1j * table[:size, 1])).sum(0)
        left, entries = left + float(energies[:, :size].sum()), entries + looks.size
        both = np.stack(np.broadcast_arrays(energies, table[size, 0]))
        saved = (both[..., :size] - both[..., size:])[..., ::-1].cumsum(2)[..., ::-1]
        _add_by_place(saved, tiles, sums)
    odds: Real = sums[0] / (left / entries + FAINTEST) + len(y) * sums[1]
    return odds


def crosses(y: Complex, onset: float, kinds: list[Filter], profile: int, snr: float) -> Complex:
    """By position: y(before)ᴴ·Q·y(from there on), under one explanation."""
    sums = np.zeros(y.shape[2], np.complex64)
    for tiles, own, *_ in kinds:
        vectors, values = own.unpacked(profile)
        terms, raised = _looks(y, onset, tiles)[..., None] * vectors, np.float32(snr) * values
        before = terms.cumsum(2) - terms
        later = (terms.sum(2, keepdims=True) - before) * (raised / (1 + raised))
        _add_by_place(-np.vecdot(before, later).sum(0), tiles, sums)
    return sums


def _looks(y: Complex, onset: float, tiles: Tiles) -> Complex:
    """[antennas, tiles, elements], with the onset at zero."""
    return y.reshape(len(y), -1).take(tiles.elements, 1) * turns(onset * tiles.kind.column)


def _add_by_place(values: Array, tiles: Tiles, sums: Array) -> None:
    """From [..., tiles, elements]. A position has the value of the first element from there on."""
    column = tiles.kind.column
    for t, (first, start, stop, _) in enumerate(tiles.spans.tolist()):
        places = np.arange(max(start, first + 1), min(stop, first + column[-1] + 1))
        sums[..., places] += values[..., t, column.searchsorted(places - first)]
