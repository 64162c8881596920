"""The likelihood of a step in the channel at every place at once, by sums along the tiles.

y is [grids, antennas, rows, positions], with its strongest delay at zero, and one antenna in `step`
counts. Q is the inverse of its covariance under a smooth explanation.
"""

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.explain import bank, priors
from beamscore.method.grid.explain.likelihood import OUTLINE
from beamscore.method.grid.explain.priors import FAINTEST, SNRS, Profile
from beamscore.method.grid.explain.weigh import Weighed
from beamscore.method.grid.layout.tiles import Kind, Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Array, Complex, Integer, Real, squared, turns


def jumps(y: Complex, step: int, window: float, tiling: Tiling, weighed: Weighed) -> Real:
    """By position: log p(before) + log p(from there on) − log p(both), under the outline."""
    family, antennas = priors.family(window, tiling.width), -(-y.shape[1] // step)
    keys, onsets = [], []
    for outline, spread in zip(weighed.outline.tolist(), weighed.spread.tolist(), strict=True):
        timing, snr = divmod(outline, len(SNRS))
        keys.append((family.profiles[family.owner[timing]], spread, snr + (OUTLINE - 1 - snr) % 3))
        onsets.append(family.onsets[timing])
    sums, left = np.zeros((len(y), 2, y.shape[3]), np.float32), np.zeros(len(y))
    for tiles in tiling.tiles:
        matrices = np.array([_whitening(tiles.kind, *key) for key in keys])
        place = tiles.elements, tiles.spans, tiles.kind.column
        add_innovations(y, step, np.array(onsets), *place, matrices, sums, left)
    noise = left / (antennas * tiling.size) + FAINTEST
    odds: Real = sums[:, 0] / noise[:, None] + antennas * sums[:, 1]
    return odds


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


@compiled
def add_innovations(
    y: Complex,
    step: int,
    onset: Real,
    elements: Integer,
    spans: Integer,
    column: Integer,
    whitening: Real,
    sums: Real,
    left: Real,
) -> None:
    """To `sums` [grids, 2, positions], what a cut there saves of yᴴ·Q·y and of one look's log
    determinant. To `left`, the whole of yᴴ·Q·y."""
    size, looks = len(column), _looks(y, step, onset, elements, column)
    matrices = whitening[:, None, :size, 0] + 1j * whitening[:, None, :size, 1]
    energies = squared(looks @ matrices).sum(1)
    left += energies[..., :size].sum((1, 2))
    both = np.stack(np.broadcast_arrays(energies, whitening[:, None, size, 0]), 1)
    saved = (both[..., :size] - both[..., size:])[..., ::-1].cumsum(3)[..., ::-1]
    _add_by_place(saved, spans, column, sums)


def crosses(y: Complex, step: int, window: float, tiling: Tiling, weighed: Weighed) -> Complex:
    """By position: y(before)ᴴ·Q·y(from there on), under one of the draws."""
    middle = weighed.snr.shape[1] // 2
    draw = weighed.onset[:, middle].copy(), weighed.profile[:, middle].copy()
    snr = weighed.snr[:, middle].copy()
    sums = np.zeros((len(y), y.shape[3]), np.complex64)
    for spread, some in batches.by_key(weighed.spread.tolist()):
        for tiles, profiles in bank.needed(tiling, window, weighed.profile):
            own = bank.bank_of(tiles.kind, profiles, (spread,))
            place = tiles.elements, tiles.spans, tiles.kind.column
            add_crosses(y, step, *draw, snr, some, *place, own.vectors, own.ranks, own.values, sums)
    return sums


@compiled
def add_crosses(
    y: Complex,
    step: int,
    onset: Real,
    profile: Integer,
    snr: Real,
    some: Integer,
    elements: Integer,
    spans: Integer,
    column: Integer,
    vectors: Real,
    ranks: Integer,
    values: Real,
    sums: Complex,
) -> None:
    """To `sums` [grids, positions], for `some` grids."""
    for g, looks in zip(some, _looks(y[some], step, onset[some], elements, column), strict=True):
        raised = np.float32(snr[g]) * values[profile[g], : ranks[profile[g]]]
        terms = looks[..., None] * bank.unpacked(vectors, ranks, len(column), profile[g])
        before = terms.cumsum(2) - terms
        later = (terms.sum(2, keepdims=True) - before) * (raised / (1 + raised))
        _add_by_place(-np.vecdot(before, later).sum(0), spans, column, sums[g])


def _looks(y: Complex, step: int, onset: Real, elements: Integer, column: Integer) -> Complex:
    """[grids, antennas, tiles, elements], with the onset at zero."""
    looks = y.reshape(*y.shape[:2], -1)[:, ::step].take(elements, 2)
    return looks * turns(onset[:, None, None, None] * column)


def _add_by_place(values: Array, spans: Integer, column: Integer, sums: Array) -> None:
    """From [..., tiles, elements]. A position has the value of the first element from there on."""
    for t, (first, start, stop, _) in enumerate(spans.tolist()):
        places = np.arange(max(start, first + 1), min(stop, first + column[-1] + 1))
        sums[..., places] += values[..., t, column.searchsorted(places - first)]
