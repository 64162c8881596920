"""From the streams' responses to the channel on the wanted elements, and its error there."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.denoise.correct import Found
from beamscore.method.grid.explain.posterior import advanced
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.pieces import Piece
from beamscore.method.grid.memory import remembered
from beamscore.method.grid.time.offset import Turn
from beamscore.method.grid.time.tracking import Course, track
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, squared
from beamscore.method.parts import each
from beamscore.method.stopwatch import stage

# Beyond the pilots an error grows with the unknowns per subcarrier, times their number over the
# delays' extent. This factor is fitted to channels of 2 to 150 paths, and holds to 4 dB rms.
_GROWTH = 1.4


class Wanted(NamedTuple):
    symbols: Integer
    subcarriers: Integer


class Written(NamedTuple):
    """In the units of y. Each field has a first axis of grids."""

    err_var: Real  # [grids, ports, symbols, subcarriers]
    found: Real  # The power of the estimate, over that of its error.
    at_tones: Real  # What tracking pilots that do not fit leave unexplained, or zero.


@stage("inverse")
def back(
    found: Found,
    seen: Seen,
    piece: Piece,
    turn: Turn,
    tones: Complex | None,
    wanted: Wanted,
    h: Complex,
) -> Written:
    """Write to the batch h [grids, n_rx, n_tx, symbols, subcarriers] the grids that were found."""
    pattern, (some, responses, shown, error) = piece.pattern, found
    among = batches.among(some, len(h))
    seen, turn, energy = seen.figures(among), batches.take(turn, among), pattern.port_energy
    explained, weighed = seen.explained, seen.explained.weighed
    whole = np.add.reduce(shown + error, 2, float)
    # No mode is wrong by more than is expected of it beforehand, or shows in it.
    error = np.minimum(error, seen.motion.shares[..., : error.shape[2]] * whole[..., None] + shown)
    per_noise = weighed.noise[:, None] / energy  # From the responses' power to the channel's.
    course = Course(
        seen.motion.weights[..., : error.shape[2]] * np.sqrt(per_noise)[..., None, None],
        seen.motion.unexplained,
        error,
        whole * per_noise,
    )
    at_tones: Real = np.zeros(len(responses))
    if piece.tracking is not None and tones is not None:
        places, factor = _places(piece.tracking[0].subcarriers, seen, piece)
        y = tones[some] * seen.power[:, None, None, None] ** -0.5
        at = responses.take(places, 4) * factor[:, None, None, None]
        course, at_tones = track(piece.tracking[0], y, at, course, seen.noise_with_interference)
    elif np.count_nonzero(turn.variance):
        lags = np.arange(pattern.n_sym) - pattern.symbols.mean()
        beyond = np.maximum(np.abs(lags) - np.ptp(pattern.symbols) / 2, 0)
        doubt = turn.variance[:, None, None] * beyond**2  # The motion's own is of the same turn.
        course = course._replace(unexplained=np.maximum(course.unexplained, doubt))

    unit, weights = np.sqrt(seen.power) / pattern.unit, course.weights.take(wanted.symbols, 2)
    by_symbol = np.matvec(squared(weights), error)
    by_symbol += course.power[..., None] * course.unexplained.take(wanted.symbols, 2)
    if np.count_nonzero(explained.lost):
        by_symbol += (explained.lost / explained.power)[:, None, None]
    if np.count_nonzero(turn.rate):
        weights *= np.exp(1j * turn.rate[:, None, None] * wanted.symbols)[..., None]
    given = responses, weights.astype("F"), *_places(wanted.subcarriers, seen, piece), unit, some
    each(
        lambda part: write_channel(*given, part.start, part.stop, h),
        batches.antenna_parts(responses),
    )

    band, distance = pattern.n_fft / 2, piece.distance.take(wanted.subcarriers, 2)
    extent = (explained.head[:, None] * band / 4 + 0.5) / (1 + explained.jumps[:, None] * band)
    growth = np.maximum.reduce(error, 2) ** 2 * (_GROWTH / band) / extent
    beyond_pilots = distance, growth, error[..., 0] / whole, weighed.unstructured.copy(), unit
    seen_over_error = np.add.reduce(shown, (1, 2)) / np.add.reduce(error, (1, 2))
    err_var = error_grid(by_symbol, course.power, *beyond_pilots, pattern.n_fft // 4)
    return Written(err_var, seen_over_error, at_tones * seen.power)


def _places(subcarriers: Integer, seen: Seen, piece: Piece) -> tuple[Integer, Complex]:
    """Where they are in the responses, and each grid's factor there."""
    places, wrapped, positions, answered = _located(
        piece.pattern, np.asarray(subcarriers, np.int64).tobytes()
    )
    rotation = seen.explained.rotation.take(places, 1, mode="clip") * answered
    return wrapped, advanced(rotation[:, None], -seen.explained.weighed.centre, positions)[:, 0]


@remembered
def _located(pattern: Pattern, subcarriers: bytes) -> tuple[Integer, Integer, Real, Complex]:
    places = np.frombuffer(subcarriers, np.int64) - pattern.origin
    positions = places + pattern.positions[0]
    answered = (np.abs(positions) < pattern.n_fft / 2).astype(np.complex64)
    return places, places % sum(pattern.reach), positions, answered


@compiled
def write_channel(
    responses: Complex,
    weights: Complex,
    places: Integer,
    factor: Complex,
    unit: Real,
    some: Integer,
    first_antenna: int,
    end_antenna: int,
    h: Complex,
) -> None:
    """To `some` grids of h, in either precision. `weights` are [grids, ports, symbols, modes]."""
    antennas = slice(first_antenna, end_antenna)
    for i, g in enumerate(some):
        channel = weights[i] @ (responses[i, antennas].take(places, 3) * factor[i])
        np.multiply(channel, h.real.dtype.type(unit[i]), out=h[g, antennas])


@compiled
def error_grid(
    error: Real,
    power: Real,
    distance: Real,
    growth: Real,
    relative: Real,
    unstructured: Real,
    unit: Real,
    furthest: int,
) -> Real:
    """From that by symbol, with the share of the channel that no pilot is near enough to tell.

    `distance` is to the stretch that a port covers, and to its nearest pilot. Beyond the first, the
    `relative` error rises as the square of 1 + `growth` · distance, until it is all the power.
    """
    added = ((1 + growth[..., None] * distance[0]) ** 2 - 1) * relative[..., None]
    lost = np.maximum(added / (1 + added), unstructured[:, None, None] * (distance[1] > 0))
    lost = np.maximum(lost, distance[0] > furthest)[:, :, None]
    whole = error[..., None] + np.maximum(power[..., None] - error, 0)[..., None] * lost
    scaled: Real = whole * unit[:, None, None, None] ** 2
    return scaled
