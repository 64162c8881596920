"""The mean of the drawn explanations' answers, tile by tile, and what they leave of y."""

from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.explain import bank, priors
from beamscore.method.grid.explain.priors import FAINTEST
from beamscore.method.grid.explain.weigh import Weighed
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiles, Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, squared, turns
from beamscore.method.parts import each


class Posterior(NamedTuple):
    """With the strongest delay moved to zero, like the y that it came from."""

    h: Complex  # [grids, antennas, ports, rows, positions]
    residual: Complex  # [grids, antennas, rows, positions]
    absorbed: Real  # [grids]: the share of the noise that went into h.
    disagreement: Real  # [grids]: the draws' variance, per pilot.
    likelihood: Real  # [grids]: its logarithm per pilot and antenna, with the likeliest noise.


def centred(y: Complex, delay: Real, pattern: Pattern) -> Complex:
    """y [grids, ..., positions], with each grid's `delay` moved to zero."""
    return advanced(y.reshape(len(y), -1, y.shape[-1]), delay, pattern.positions).reshape(y.shape)


def mean(y: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed) -> Posterior:
    """For y [grids, antennas, rows, positions], with the strongest delay at zero."""
    (grids, antennas), drawn = y.shape[:2], (weighed.profile, weighed.onset, weighed.snr)
    h = np.zeros((grids, antennas, *pattern.pilots.shape), np.complex64)
    work = [
        (some, tables(tiles, profiles, spread))
        for spread, some in batches.by_key(weighed.spread.tolist())
        for tiles, profiles in bank.needed(tiling, pattern.window, weighed.profile)
    ]

    def of_antennas(part: slice) -> Real:
        each_kind = (((y, *drawn, some, part.start, part.stop, *own, h)) for some, own in work)
        sums: list[Real] = list(starmap(add_tile_means, each_kind))
        return sum(sums[1:], sums[0])

    parts = each(of_antennas, batches.antenna_parts(h))
    sums = sum(parts[1:], parts[0]) / (antennas * tiling.size)
    sums[..., 0] = np.log(np.maximum(sums[..., 0], FAINTEST / 10))
    surprise, disagreement, absorbed, volume = np.add.reduce(sums.T, 1) / sums.shape[1]
    flat = y.reshape(grids, antennas, -1), h.reshape(*h.shape[:3], -1)
    residual = left_at(*flat, pattern.pilots.reshape(h.shape[2], -1), tiling.at.ravel())
    return Posterior(h, residual.reshape(y.shape), absorbed, disagreement, volume - surprise)


@remembered
def tables(tiles: Tiles, profiles: bank.Profiles, spread: float) -> tuple[Any, ...]:
    """The arguments of `add_tile_means` that the pilots fix."""
    kind, spoken = tiles.kind, tiles.spans[:, 1:3] - tiles.spans[:, :1]
    lags = np.arange(spoken.min() - kind.column[-1], spoken.max() + bank.SLACK)
    by_lag = np.array(
        [own.correlation(lags) if own else 0 * lags for own in profiles], np.complex64
    )
    return (
        *(tiles.elements, tiles.spans, tiles.ports, tiles.rows, tiles.mixing),
        *(kind.sent, kind.row, kind.column, *bank.bank_of(kind, profiles, (spread,))[:3]),
        np.stack([by_lag.real, by_lag.imag], 1),
        priors.jakes(np.array([spread]), kind.times[:, None] - kind.times)[0].astype("f", "C"),
    )


@compiled
def add_tile_means(
    y: Complex,
    profile: Integer,
    onset: Real,
    snr: Real,
    some: Integer,
    first_antenna: int,
    end_antenna: int,
    elements: Integer,
    spans: Integer,
    ports: Integer,
    rows: Integer,
    mixing: Complex,
    sent: Complex,
    row: Integer,
    column: Integer,
    vectors: Real,
    ranks: Integer,
    values: Real,
    by_lag: Real,
    over_time: Real,
    h: Complex,
) -> Real:
    """Add one kind's to h, for `some` grids. Returns sums over the looks, [grids, draws, 4]: of
    yᴴ·C⁻¹·y, the draw's distance from the mean, the gains, and minus the log determinant."""
    spoken, antennas = spans[:, 1:3] - spans[:, :1], slice(first_antenna, end_antenna)
    columns, sums = np.arange(spoken.min(), spoken.max()), np.zeros((*profile.shape, 4))
    lags = columns - columns[0] + column[-1] - column[:, None]
    in_time = (sent.conj()[:, None] * over_time[:, row]).transpose(2, 0, 1)[..., None]
    for g in some.tolist():
        looks = y[g, antennas].reshape(-1, y[0, 0].size).take(elements, 1)
        channel, fits = np.zeros((*looks.shape[:2], in_time[0].size * len(columns)), "F"), []
        for d, entry in enumerate(profile[g].tolist()):
            own, ratio = values[entry, : ranks[entry]], np.float32(snr[g, d])
            conjugate, ramp = (
                bank.unpacked(vectors, ranks, len(row), entry),
                turns(onset[g, d] * column),
            )
            along, amounts = (looks * ramp) @ conjugate, ratio / (1 + ratio * own)
            table = (by_lag[entry, 0] + 1j * by_lag[entry, 1])[lags] * turns(-onset[g, d] * columns)
            reach = (in_time * table[:, None, None]).reshape(len(row), -1)
            channel += (along * amounts) @ conjugate.conj().T @ reach
            fits.append((along * (amounts * own)) @ conjugate.conj().T * ramp.conj())
            per_look = np.array([(amounts * own).sum(), -np.log1p(ratio * own).sum()])
            sums[g, d, 0] = np.vdot(looks - fits[-1], looks).real
            sums[g, d, 2:] = per_look * len(looks) * len(spans)
        sums[g, :, 1] = squared(fits - np.mean(fits, 0)).sum((1, 2, 3))
        channel = channel.reshape(*looks.shape[:2], len(sent), -1, len(columns)) / len(fits)
        for t, (first, start, stop, fresh) in enumerate(spans.tolist()):
            part = channel[:, t, :, fresh:, start - first - columns[0] : stop - first - columns[0]]
            where = np.s_[:, ports[t, :, None], rows[t, fresh:], start:stop]
            h[g, antennas][where] += np.einsum("ps,asrc->aprc", mixing[t].conj(), part)
    return sums


@compiled
def left_at(y: Complex, h: Complex, pilots: Complex, at: Flags) -> Complex:
    """What h [grids, antennas, ports, elements] leaves of y `at` the pilots, and zero elsewhere."""
    left: Complex = (y - (h * pilots).sum(2)) * at
    return left


@compiled
def advanced(y: Complex, delay: Real, positions: Real) -> Complex:
    """y [grids, rows, positions], earlier by each grid's `delay`."""
    return y * turns(delay[:, None, None] * positions)
