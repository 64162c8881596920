"""The mean of the drawn explanations' answers, tile by tile, and what they leave of y."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.explain import bank, priors
from beamscore.method.grid.explain.bank import Bank
from beamscore.method.grid.explain.draws import Draws
from beamscore.method.grid.explain.priors import FAINTEST
from beamscore.method.grid.explain.weigh import Weighed
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import WEIGHED, Tiles, Tiling
from beamscore.method.grid.memory import remembered
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Real, squared, turns


class Posterior(NamedTuple):
    """With the strongest delay moved to zero."""

    h: Complex  # [grids, antennas, ports, rows, positions]
    residual: Complex  # [grids, antennas, rows, positions]
    absorbed: Real  # [grids]: the share of the noise that went into h.
    disagreement: Real  # [grids]: the draws' variance, per pilot.
    likelihood: Real  # [grids]: its logarithm per pilot and antenna, with the likeliest noise.


class Filter(NamedTuple):
    """From the pilots of one kind of tile to its channel, under one Doppler spread."""

    tiles: Tiles
    bank: Bank
    by_lag: Real  # [profiles, real and imaginary, lags]: the correlation over frequency.
    over_time: Real  # [rows, rows]


def centred(y: Complex, delay: Real, pattern: Pattern) -> Complex:
    """y [grids, ..., positions], with each grid's `delay` moved to zero."""
    return y * turns(delay.reshape(-1, *[1] * (y.ndim - 1)) * pattern.positions)


def mean(y: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed) -> Posterior:
    """For y [grids, antennas, rows, positions]."""
    return tile_means(y, pattern, tiling, weighed, filters(pattern, tiling, weighed))


def filters(pattern: Pattern, tiling: Tiling, weighed: Weighed) -> list[list[Filter]]:
    """For each grid and kind. Irregular pilots have many kinds, which get only what was drawn."""
    irregular = len(tiling.tiles) > WEIGHED
    drawn = frozenset(weighed.draws.profile.ravel().tolist()) if irregular else None
    return [_filters(tiling, pattern.window, spread, drawn) for spread in weighed.spread.tolist()]


@remembered
def _filters(
    tiling: Tiling, window: float, spread: float, drawn: frozenset[int] | None
) -> list[Filter]:
    every = priors.family(window, tiling.width).profiles
    few = tuple(own if drawn is None or i in drawn else None for i, own in enumerate(every))
    return [_filter(own, every if own in tiling.weighed else few, spread) for own in tiling.tiles]


def _filter(tiles: Tiles, profiles: bank.Profiles, spread: float) -> Filter:
    kind, spoken = tiles.kind, tiles.spans[:, 1:3] - tiles.spans[:, :1]
    lags = np.arange(spoken.min() - kind.column[-1], spoken.max() + bank.SLACK)
    by_lag = np.array([own.correlation(lags) if own else 0 * lags for own in profiles], "F")
    return Filter(
        tiles,
        bank.bank_of(kind, profiles, (spread,)),
        np.stack([by_lag.real, by_lag.imag], 1),
        bank.over_time(kind, spread).astype("f", "C"),
    )


@compiled
def tile_means(
    y: Complex, pattern: Pattern, tiling: Tiling, weighed: Weighed, each: list[list[Filter]]
) -> Posterior:
    y, h = centred(y, weighed.centre, pattern), np.zeros(y.shape[:2] + pattern.pilots.shape, "F")
    sums = np.zeros((*weighed.draws.snr.shape, 4))
    for g, kinds in enumerate(each):
        for own in kinds:
            sums[g] += _add_kind(y[g], batches.one(weighed.draws, g), own, h[g])
    sums /= y.shape[1] * tiling.size
    sums[..., 0] = np.log(np.maximum(sums[..., 0], FAINTEST / 10))
    surprise, disagreement, absorbed, volume = sums.mean(1).T.copy()
    residual = (y - (h * pattern.pilots).sum(2)) * tiling.at
    return Posterior(h, residual, absorbed, disagreement, volume - surprise)


def _add_kind(y: Complex, draws: Draws, own: Filter, h: Complex) -> Real:
    """To one grid's h. Returns sums over the looks, [draws, 4]: of yᴴ·C⁻¹·y, the draw's distance
    from the mean, the gains, and minus the log determinant."""
    tiles, kind, spoken = (
        own.tiles,
        own.tiles.kind,
        own.tiles.spans[:, 1:3] - own.tiles.spans[:, :1],
    )
    columns, sums = np.arange(spoken.min(), spoken.max()), np.zeros((draws.snr.size, 4))
    lags = columns - columns[0] + kind.column[-1] - kind.column[:, None]
    in_time = (kind.sent.conj()[:, None] * own.over_time[:, kind.row]).transpose(2, 0, 1)[..., None]
    looks = y.reshape(len(y), -1).take(tiles.elements, 1)
    channel, fits = np.zeros((*looks.shape[:2], in_time[0].size * len(columns)), "F"), []
    for d, (entry, onset) in enumerate(zip(draws.profile[0], draws.onset[0], strict=True)):
        (conjugate, values), ratio = own.bank.unpacked(entry), np.float32(draws.snr[0, d])
        ramp, amounts = turns(onset * kind.column), ratio / (1 + ratio * values)
        along, (real, imaginary) = (looks * ramp) @ conjugate, own.by_lag[entry]
        table = (real + 1j * imaginary)[lags] * turns(-onset * columns)
        reach = (in_time * table[:, None, None]).reshape(len(ramp), -1)
        channel += (along * amounts) @ conjugate.conj().T @ reach
        fits.append((along * (amounts * values)) @ conjugate.conj().T * ramp.conj())
        per_look = np.array([(amounts * values).sum(), -np.log1p(ratio * values).sum()])
        sums[d, 0] = np.vdot(looks - fits[-1], looks).real
        sums[d, 2:] = per_look * len(looks) * len(spoken)
    sums[:, 1] = squared(fits - np.mean(fits, 0)).sum((1, 2, 3))
    channel = channel.reshape(*looks.shape[:2], len(kind.sent), -1, len(columns)) / len(fits)
    for t, (first, start, stop, fresh) in enumerate(tiles.spans.tolist()):
        part = channel[:, t, :, fresh:, start - first - columns[0] : stop - first - columns[0]]
        where = np.s_[:, tiles.ports[t, :, None], tiles.rows[t, fresh:], start:stop]
        h[where] += np.einsum("ps,asrc->aprc", tiles.mixing[t].conj(), part)
    return sums
