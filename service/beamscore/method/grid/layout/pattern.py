"""The pilots of one band: where they are, and the delays that they tell apart."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beamscore.errors import InputError
from beamscore.method.grid.layout import coverage, tiles
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.ndarrays import Complex, Integer, Real, squared

_APART = 0.01  # The least eigenvalue of the ports' correlation at which they can be told apart.
_AMBIGUOUS = 0.45  # The share of a path that other paths can imitate, one window away.
_MIXED = 0.1  # The share of one port's pilots that another's imitate, if they need a cover code.
_MARGIN = 24  # The most subcarriers beyond the pilots that the tiles speak for.


class Moments(NamedTuple):
    """The rows, with those as one that tell the ports apart only together, under a cover code."""

    times: Integer  # In half symbols.
    amplitude: Real  # [ports, moments], of unit norm.
    merging: Real  # [ports, moments, rows]: orthonormal, from the rows of a spectrum.
    window: float  # The delays that each tells apart on its own.


@dataclass(frozen=True, eq=False)
class Pattern:
    """Its rows are the symbols with pilots, and its positions the band with its margins."""

    n_sym: int
    symbols: Integer
    band: slice  # From the first pilot subcarrier to the last.
    margin: int
    pilots: Complex  # [ports, rows, positions], of unit mean power where any port sends.
    unit: float  # Their amplitude as they were sent.
    window: float  # In cycles per subcarrier.
    weights: Real  # [positions]: the band that evenly spread pilots would fill.
    n_fft: int  # About twice that, so delays are twice oversampled.
    # The positions that are answered before zero, and from it on. Responses repeat, and hold until
    # half way to the band's next image.
    reach: tuple[int, int]
    steady: bool  # Whether its rows are taken to meet one channel, which other pilots then follow.

    @cached_property
    def origin(self) -> int:
        """The subcarrier at position zero."""
        return int(self.band.start) - self.margin

    @cached_property
    def length(self) -> int:
        """Of a response."""
        return sum(self.reach)

    @cached_property
    def positions(self) -> Real:
        """From the centre of the band."""
        return np.arange(len(self.weights)) - (len(self.weights) - 1) / 2

    @cached_property
    def shares(self) -> Real:
        """The weights, with a sum of 1."""
        shares: Real = self.weights / self.weights.sum()
        return shares

    @cached_property
    def span(self) -> int:
        """In symbols, from the first row to the last."""
        return int(self.symbols[-1] - self.symbols[0]) + 1

    @cached_property
    def elements(self) -> int:
        return int(np.count_nonzero(self.pilots.any(0)))

    @cached_property
    def energy(self) -> Real:
        """[ports, rows]"""
        energy: Real = squared(self.pilots).sum(2)
        return energy

    @cached_property
    def port_energy(self) -> Real:
        """Their sum is that of the elements, as the pilots have unit power."""
        energy: Real = self.energy.sum(1)
        return energy

    @cached_property
    def delays(self) -> int:
        """In the window. The network takes them in pairs."""
        return max(round(self.window * self.n_fft / 2), 1) * 2

    @cached_property
    def kernel(self) -> Real:
        """By lag: how much of a path the spectrum shows so many delays away."""
        lags = np.arange(self.n_fft)
        shown = np.fft.fft(self.weights, self.n_fft) / self.weights.sum()
        centred: Real = (shown * np.exp(-2j * np.pi * lags * self.positions[0] / self.n_fft)).real
        return centred.astype(np.float32)

    @cached_property
    def moments(self) -> "Moments":
        return _moments(self)

    @cached_property
    def staggered(self) -> bool:
        """Whether the band is wide, and its moments together tell more delays apart than each."""
        return self.tiling.wide and self.moments.window < self.window / 1.5

    @cached_property
    def tiling(self) -> Tiling:
        return tiles.cut(self.pilots, self.symbols)

    def variant(self, jumps: tuple[int, ...], spurs: tuple[int, ...]) -> Tiling:
        """The tiles between jumps, without the pilots at the positions of spurs."""
        return _variant(self, jumps, spurs) if jumps or spurs else self.tiling

    @property
    def nbytes(self) -> int:
        return self.pilots.nbytes + (self.tiling.nbytes if "tiling" in vars(self) else 0)


@remembered
def _variant(pattern: Pattern, jumps: tuple[int, ...], spurs: tuple[int, ...]) -> Tiling:
    pilots = pattern.pilots.copy()
    pilots[..., spurs] = 0
    return tiles.cut(pilots, pattern.symbols, jumps, tiles.BETWEEN)


def analyse(pilots: Complex, symbols: Integer, n_sym: int, steady: bool = False) -> Pattern:
    """The pattern of pilots [n_tx, symbols, n_sc]. Every port and symbol has at least one."""
    at = pilots.any(0)
    used = np.flatnonzero(at.any(0))
    band = slice(int(used[0]), int(used[-1]) + 1)
    inside = pilots[..., band].astype(complex)
    _check_apart(inside)
    unit = float(squared(inside).sum() / at.sum()) ** 0.5
    margin = min(max(coverage.usual_gap(port.any(0)) for port in pilots), _MARGIN)
    placed = np.pad(inside / unit, ((0, 0), (0, 0), (margin, margin))).astype("F", "C")
    # Each pilot stands for the subcarriers half way to the next, and so do the outermost.
    width = inside.shape[2]
    filled = min(width + (width - 1) / max(len(used) - 1, 1) - 1, width + 2 * margin)
    distance = np.abs(np.arange(placed.shape[2]) - (placed.shape[2] - 1) / 2)
    weights = np.clip(max(filled, 1) / 2 + 0.5 - distance, 0, 1).astype(np.float32)
    n_fft = _quick_size(max(round(2 * filled), placed.shape[2], 24))
    window = _window(placed, weights)
    beyond, origin = -(-(n_fft - len(weights)) // 2), band.start - margin
    before, after = np.clip([origin, pilots.shape[2] - origin - len(weights)], 0, beyond).tolist()
    sizes = n_fft, (before, len(weights) + after)
    return Pattern(n_sym, symbols, band, margin, placed, unit, window, weights, *sizes, steady)


def _moments(pattern: Pattern) -> Moments:
    rows = pattern.pilots.swapaxes(0, 1)
    starts, gram = [0], 0
    for row, products in enumerate(rows.conj() @ rows.mT):
        gram = gram + products
        energies = gram.diagonal().real + 1e-20
        if (np.triu(squared(gram) / np.outer(energies, energies), 1) < _MIXED).all():
            starts, gram = [*starts, row + 1], 0
    # Rows that are left over join the last moment.
    starts = [0] if pattern.steady else starts[:-1] or starts
    member = np.searchsorted(starts, np.arange(len(rows)), "right") - 1 == np.c_[: len(starts)]
    energy = pattern.energy @ member.T
    merging = np.sqrt(pattern.energy[:, None] * member / (energy[..., None] + 1e-20))
    sends = np.unique(np.array([pattern.pilots[:, own].any(1) for own in member]), axis=0)
    density = sends.sum(2) / pattern.weights.sum()
    window = min(pattern.window, float(density[density > 0].min()))
    times = np.rint(2 * (member @ pattern.symbols) / member.sum(1)).astype(int)
    amplitude = np.sqrt(energy / energy.sum(1, keepdims=True), dtype=float, order="C")
    return Moments(times, amplitude, merging.astype("f", "C"), window)


def _check_apart(pilots: Complex) -> None:
    sequences = pilots.reshape(len(pilots), -1)
    sequences = sequences / np.linalg.norm(sequences, axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(sequences.conj() @ sequences.T)
    if values[0] < _APART:
        share = squared(vectors[:, values < _APART]).sum(1)
        alike = ", ".join(map(str, np.flatnonzero(share > 0.1 * share.max())))
        raise InputError(
            f"ports {alike} (counting from 0) cannot be told apart, as their pilots are alike or "
            "too few; give each port its own elements, cover code or cyclic shift, and include "
            "that in pilots"
        )


def _window(pilots: Complex, weights: Real) -> float:
    """The delays before a still path looks like another, or the unknowns outnumber the pilots."""
    size = 48 * _quick_size(len(weights) // 12 + 1)  # Cyclic shifts then fall on its points.
    sends, window = pilots != 0, 1.0
    sequences = pilots / np.linalg.norm(pilots, axis=(1, 2), keepdims=True)
    harmless = squared(np.fft.fft(weights / weights.sum(), size))
    for port, own in zip(sequences, sends, strict=True):
        others = np.flatnonzero(sends[:, own].any(1))
        shared = np.einsum("sf,usf->uf", port.conj(), sequences[others])
        excess = squared(np.fft.fft(shared, size)).sum(0) - harmless
        excess = np.maximum(excess, np.roll(excess[::-1], 1))
        ambiguous = np.flatnonzero(excess[2:] > _AMBIGUOUS)
        if len(ambiguous):
            first = 2 + int(ambiguous[0])
            window = min(window, (first + int(excess[first : first + 4].argmax())) / size)
        looks = np.minimum(sends[others].any(0).sum(0), sends[others].any(1).sum(0)).sum()
        window = min(window, float(looks / len(others) / weights.sum()))
    return 4 / round(4 / window)  # So that similar patterns share their explanations.


def _quick_size(least: int) -> int:
    size = least + least % 2
    while pow(2 * 3 * 5 * 7, size.bit_length(), size):
        size += 2
    return size
