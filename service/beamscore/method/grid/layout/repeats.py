"""Subcarriers with more pilot symbols in a burst than their ports need, which show an offset."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid.layout import coverage
from beamscore.method.ndarrays import Complex, Flags, Integer, Real

_LONGEST = 12  # Symbols that are held against each other.
_TRAINING = 8  # A longer burst shows its motion symbol by symbol.
_FAINTEST = 1e-3


class Repeats(NamedTuple):
    """The projectors onto the span of each subcarrier's pilots, as their entries that count."""

    rows: Integer  # [elements]: where they are in y.
    columns: Integer
    outside: Real  # The complement's diagonal.
    first: Integer  # [pairs]: two of those elements, on one subcarrier.
    second: Integer
    lags: Integer  # The symbols between them.
    weights: Complex

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)


def describe(pilots: Complex, symbols: Integer, tracking: Flags) -> Repeats | None:
    """For pilots [n_tx, rows of y, band], unless they cannot show a turn or need not."""
    sends: Flags = np.logical_or.reduce(pilots != 0)
    outside, pairs = np.zeros(sends.shape), []
    for rows in _runs(symbols, np.count_nonzero(sends, 1) > 0, tracking):
        columns = np.flatnonzero(sends[rows].sum(0) > 1)
        sent = pilots[:, rows[:, None], columns].T.astype(complex)
        sent /= np.maximum(np.linalg.norm(sent, axis=1, keepdims=True), 1e-30)
        gram = sent @ sent.conj().mT
        projector = np.linalg.solve(gram + 1e-9 * np.eye(len(rows)), gram)
        outside[rows[:, None], columns] = (sent.any(2) - projector.diagonal(0, 1, 2).real).T
        k, a, b = np.nonzero(np.abs(np.triu(projector, 1)) > _FAINTEST)
        pairs.append((rows[a], rows[b], columns[k], projector[k, a, b]))
    if not any(len(pair[0]) for pair in pairs):
        return None
    a, b, k, weights = map(np.concatenate, zip(*pairs, strict=True))
    used, places = np.unique(np.ravel_multi_index(([a, b], k), sends.shape), return_inverse=True)
    rows, columns = np.unravel_index(used, sends.shape)
    first, second = places
    lags = symbols[b] - symbols[a]
    return Repeats(rows, columns, outside.take(used), first, second, lags, weights)


def _runs(symbols: Integer, used: Flags, tracking: Flags) -> list[Integer]:
    """The rows of each burst, with those of the tracking pilots near it."""
    bursts = coverage.bursts(symbols[used & ~tracking])
    if sum(map(len, bursts)) == 1 or max(map(len, bursts)) > _TRAINING:
        return []
    rows = np.flatnonzero(used)
    apart = np.array([np.abs(symbols[rows, None] - burst).min(1) for burst in bursts])
    order = np.argsort(apart.min(0), kind="stable")
    runs = (rows[order[apart.argmin(0)[order] == i][:_LONGEST]] for i in range(len(bursts)))
    return [np.sort(run) for run in runs if len(run) > 1]
