"""The mean of the drawn explanations' answers, tile by tile, and what they leave of y."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import bank, priors
from beamscore.method.grid.explain.priors import FAINTEST, Profile
from beamscore.method.grid.explain.weigh import Weighed
from beamscore.method.grid.layout.tiles import Kind, Tiles, Tiling
from beamscore.method.ndarrays import Complex, Real, squared, turns


class Posterior(NamedTuple):
    """With the strongest delay moved to zero, like the y that it came from."""

    h: Complex  # [grids, antennas, ports, rows, positions]
    residual: Complex  # [grids, antennas, rows, positions]
    absorbed: Real  # [grids]: the share of the noise that went into h.
    disagreement: Real  # [grids]: the draws' variance, per pilot.
    likelihood: Real  # [grids]: its logarithm per pilot and antenna, with the likeliest noise.


class Filter(NamedTuple):
    """The eigenvectors of one kind of tile under each draw, and the share of each that is kept."""

    vectors: Complex  # [grids, draws, elements, rank]
    gains: Real  # [grids, draws, 1, rank]
    amounts: Real  # Likewise: the gains over the eigenvalues.


def mean(y: Complex, tiling: Tiling, window: float, weighed: Weighed) -> Posterior:
    """For y [grids, antennas, rows, positions], with the strongest delay at zero."""
    family, (grids, antennas) = priors.family(window, tiling.width), y.shape[:2]
    profiles = [[family.profiles[i] for i in row] for row in weighed.profile.tolist()]
    flat, draws = y.reshape(grids, antennas, -1), weighed.snr.shape[1]
    channels, residuals, absorbed, disagreement, left, volume = [], [], 0, 0, 0, 0
    for tiles in tiling.tiles:
        looks = flat.take(tiles.elements, 2).reshape(grids, 1, -1, len(tiles.kind.row))
        vectors, gains, amounts = filter_of(tiles.kind, profiles, weighed)
        along = looks @ vectors.conj()
        fits = (along * gains) @ vectors.mT
        fit = fits.mean(1, keepdims=True) if draws > 1 else fits
        residuals.append((looks - fit).reshape(grids, antennas, -1))
        channel = _spread((along * amounts) @ vectors.mT, tiles, profiles, weighed)
        channels.append(channel.reshape(grids, antennas, -1))
        absorbed += gains.sum((1, 2, 3)) * len(tiles.first)
        left += np.vecdot(
            (looks - fits).reshape(grids, draws, -1), looks.reshape(grids, 1, -1)
        ).real
        volume += np.log(amounts / weighed.snr[..., None, None]).sum((1, 2, 3)) * len(tiles.first)
        if draws > 1:
            disagreement += squared(fits - fit).sum((1, 2, 3)) / antennas
    count = draws * sum(tiles.elements.size for tiles in tiling.tiles)
    zero = np.zeros((grids, antennas, 1), np.complex64)
    return Posterior(
        np.concatenate([*channels, zero], 2).take(tiling.channel, 2),
        np.concatenate([*residuals, zero], 2).take(tiling.residual, 2),
        absorbed / count,
        disagreement / count + np.zeros(grids),
        volume / count
        - np.log(np.maximum(left * (draws / count / antennas), FAINTEST / 10)).mean(1),
    )


def filter_of(kind: Kind, profiles: list[list[Profile]], weighed: Weighed) -> Filter:
    each = zip(profiles, weighed.spread.tolist(), strict=True)
    eigens = [bank.eigen(kind, profile, spread) for row, spread in each for profile in row]
    rank = max(len(eigen.values) for eigen in eigens)
    values = np.zeros((len(eigens), rank), np.float32)
    vectors = np.zeros((len(eigens), len(kind.row), rank), np.complex64)
    for i, (own, basis) in enumerate(eigens):
        values[i, : len(own)], vectors[i, :, : len(own)] = own, basis
    shape = len(profiles), len(profiles[0])
    ramps = turns(weighed.onset[:, : shape[1], None] * -kind.column)[..., None]
    powers, snr = values.reshape(*shape, 1, rank), weighed.snr[:, : shape[1], None, None]
    amounts = (snr / (1 + snr * powers)).astype(np.float32)
    return Filter(vectors.reshape(*shape, -1, rank) * ramps, amounts * powers, amounts)


def _spread(
    amounts: Complex, tiles: Tiles, profiles: list[list[Profile]], weighed: Weighed
) -> Complex:
    """[grids, looks, ports, rows, columns], from C⁻¹·y [grids, draws, looks, elements]."""
    kind, (grids, draws, looks, _) = tiles.kind, amounts.shape
    used, place = np.unique(kind.column, return_inverse=True)
    lags = np.arange(tiles.columns[0] - used[-1], tiles.columns[-1] + 1)
    by_lag = np.array([[_by_lag(p, int(lags[0]), len(lags)) for p in row] for row in profiles])
    by_lag *= turns(weighed.onset[..., None] * -lags)
    over_frequency = by_lag.take(tiles.columns - lags[0] - used[:, None], 2)

    shape = grids, looks, len(kind.sent), len(kind.times), draws, len(used)
    sent = kind.sent.conj() / np.float32(draws)
    if len(kind.row) == len(kind.times) * len(used):  # The same subcarriers in every row.
        placed = amounts.reshape(grids, draws, looks, 1, len(used), -1).transpose(0, 2, 3, 5, 1, 4)
        placed = placed * sent.reshape(len(sent), len(used), 1, -1).transpose(0, 3, 2, 1)
    else:
        placed = np.zeros(shape, np.complex64)
        placed[:, :, :, kind.row, :, place] = (
            amounts.transpose(3, 0, 2, 1)[:, :, :, None] * (sent.T[:, None, None, :, None])
        )
    size = draws * len(used)
    rows: Complex = placed.reshape(grids, -1, size) @ over_frequency.reshape(grids, size, -1)
    if len(kind.times) == 1:
        return rows
    over_time = np.array([bank.over_time(kind, s) for s in weighed.spread.tolist()], np.float32)
    pairs = rows.view(np.float32).reshape(grids, -1, len(kind.times), 2 * len(tiles.columns))
    channel: Complex = (over_time[:, None] @ pairs).view(np.complex64)
    return channel


@lru_cache(maxsize=4096)
def _by_lag(profile: Profile, first: int, count: int) -> Complex:
    return profile.correlation(first + np.arange(count)).astype(np.complex64)
