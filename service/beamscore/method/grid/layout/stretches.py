"""A long frame as overlapping stretches of time, each short enough to be a grid of its own.

The work on a grid is cubic in its pilot symbols, and it keeps few modes of motion. Stretches make
the work linear, and let delays and Doppler shifts change along the frame.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beamscore.errors import InputError
from beamscore.method.grid.layout.pieces import Layout, lay_out, tracking_rows
from beamscore.method.ndarrays import Complex, Integer, Real

# Pilot symbols. Slots of 1, 2, 3, 4 or 6 of them then give stretches that are laid out alike.
_SIZE, _SHORTEST = 48, 6


@dataclass(frozen=True, eq=False)
class Period:
    """What stretches with the same pilots share."""

    layout: Layout
    n_sym: int

    @cached_property
    def halved(self) -> "Frame | None":
        """In stretches of half its pilot symbols, unless those cannot tell the ports apart."""
        pilots, symbols, _ = self.layout
        full = _full(pilots, symbols)
        if len(full) > _SHORTEST:
            with suppress(InputError):
                size = max(-(-len(full) // 2), _SHORTEST)
                return _frame(pilots, symbols, self.n_sym, _spans(full, self.n_sym, size))
        return None

    @property
    def nbytes(self) -> int:
        halved: Frame | None = vars(self).get("halved")
        return self.layout.nbytes + (halved.nbytes if halved else 0)


class Stretch(NamedTuple):
    period: Period
    start: int  # Its first symbol.
    rows: slice  # Of the frame's y, like the band.
    band: slice
    ports: Integer  # Those that send in it.
    fade: Real  # [ports, its symbols]: its share of the answer.


class Frame(NamedTuple):
    """A pattern without its scrambling, with a column for every subcarrier."""

    pilots: Complex  # [n_tx, symbols with pilots, subcarriers]
    symbols: Integer
    stretches: list[Stretch]  # A slot or a packet is one.

    @property
    def nbytes(self) -> int:
        periods = {stretch.period for stretch in self.stretches}
        return self.pilots.nbytes + sum(period.nbytes for period in periods)


def cut(pilots: Complex, symbols: Integer, n_sym: int) -> Frame:
    """Raises if the ports cannot be told apart."""
    full = _full(pilots, symbols)
    if len(full) > _SIZE:
        with suppress(InputError):  # A cover code may be longer than such a stretch.
            return _frame(pilots, symbols, n_sym, _spans(full, n_sym, _SIZE))
    return _frame(pilots, symbols, n_sym, _spans(full, n_sym, 2 * _SIZE))


def _full(pilots: Complex, symbols: Integer) -> Integer:
    """The symbols that show a channel. Those with tracking pilots cost little, and do not count."""
    full: Integer = symbols[~tracking_rows(pilots != 0)]
    return full


def _spans(full: Integer, n_sym: int, size: int) -> list[range]:
    """The symbols of each stretch. Neighbours share at least a quarter of their pilots."""
    firsts = [*range(0, len(full) - size, size - size // 4), max(len(full) - size, 0)]
    starts = [0, *(full[first] for first in firsts[1:])]
    stops = [*(full[first + size - 1] + 1 for first in firsts[:-1]), n_sym]
    return list(map(range, starts, stops))


def _frame(pilots: Complex, symbols: Integer, n_sym: int, spans: list[range]) -> Frame:
    first = int(pilots.any((0, 1)).argmax())
    periods: dict[tuple[bytes, bytes, int], Period] = {}
    stretches, total = [], np.zeros((len(pilots), n_sym))
    for span in spans:
        rows = slice(*symbols.searchsorted([span.start, span.stop]))
        ports = np.flatnonzero(pilots[:, rows].any((1, 2)))
        own, times = pilots[ports, rows], symbols[rows] - span.start
        key = own.tobytes(), times.tobytes(), len(span)
        if key not in periods:
            periods[key] = Period(lay_out(own, times, len(span)), len(span))
        used = np.flatnonzero(own.any((0, 1))) - first
        # An estimate is poorest at its ends, so it fades towards those that are not the frame's.
        inward = np.minimum(
            np.array(span) - span.start + (0.5 if span.start else np.inf),
            span.stop - np.array(span) - (0.5 if span.stop < n_sym else -np.inf),
        )
        fade = np.tile(np.minimum(4 * inward / len(span), 1) ** 2, (len(ports), 1))
        total[ports, span.start : span.stop] += fade
        band = slice(used[0], used[-1] + 1)
        stretches.append(Stretch(periods[key], span.start, rows, band, ports, fade))
    for stretch, span in zip(stretches, spans, strict=True):
        stretch.fade[:] /= total[stretch.ports, span.start : span.stop]
    return Frame(pilots, symbols, stretches)
