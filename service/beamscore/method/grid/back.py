"""From the streams' responses to the channel on the wanted elements, and its error there."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.decorrelate import Seen, antenna_parts
from beamscore.method.grid.denoise.correct import Found
from beamscore.method.grid.layout.pieces import Piece
from beamscore.method.grid.time.offset import Turn
from beamscore.method.grid.time.tracking import Course, track
from beamscore.method.ndarrays import Complex, Integer, Real, squared, turns
from beamscore.method.parts import each
from beamscore.method.stopwatch import stage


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
    pattern, (some, responses, error, _) = piece.pattern, found
    seen, turn = batches.take(seen, some), batches.take(turn, some)
    weighed, energy = seen.explained.weighed, pattern.energy.sum(1)
    per_noise = weighed.noise[:, None] / energy  # From the responses' power to the channel's.
    band = responses[:, :: -(-responses.shape[1] // 16), :, :, : len(pattern.weights)]
    shown = (squared(band) @ (pattern.weights / pattern.weights.sum())).mean(1)
    course = Course(
        seen.motion.weights[..., : error.shape[2]] * np.sqrt(per_noise)[..., None, None],
        seen.motion.unexplained,
        error,
        (shown + error).sum(2) * per_noise,
    )
    at_tones: Real = np.zeros(len(responses))
    if piece.tracking is not None and tones is not None:
        places, factor = _places(piece.tracking[0].subcarriers, seen, piece)
        y = tones[some] * seen.power[:, None, None, None] ** -0.5
        at = responses.take(places, 4) * factor[:, None, None, None]
        course, at_tones = track(piece.tracking[0], y, at, course, seen.noise_with_interference)
    else:
        lags = np.arange(pattern.n_sym) - pattern.symbols.mean()
        beyond = np.maximum(np.abs(lags) - np.ptp(pattern.symbols) / 2, 0)
        course = course._replace(
            unexplained=course.unexplained + turn.variance[:, None, None] * beyond**2
        )

    unit = np.sqrt(seen.power)[:, None, None] / pattern.unit
    weights = course.weights.take(wanted.symbols, 2)
    err_var = np.matvec(squared(weights), error)
    err_var += course.power[..., None] * course.unexplained.take(wanted.symbols, 2)
    err_var += (seen.explained.lost / seen.explained.power * (pattern.elements / energy.sum()))[
        :, None, None
    ]
    weights *= (unit * np.exp(1j * turn.rate[:, None, None] * wanted.symbols))[..., None]
    _write(responses, weights.astype(h.dtype), *_places(wanted.subcarriers, seen, piece), some, h)

    lost = _lost(piece.distance.take(wanted.subcarriers, 2), seen, pattern.n_fft)[:, :, None]
    err_var = err_var[..., None]
    err_var = err_var + np.maximum(course.power[..., None, None] - err_var, 0) * lost
    return Written(
        err_var * unit[..., None] ** 2, shown.sum((1, 2)) / error.sum((1, 2)), at_tones * seen.power
    )


def _places(subcarriers: Integer, seen: Seen, piece: Piece) -> tuple[Integer, Complex]:
    """Where they are in the responses, and each grid's factor there.

    The responses repeat. They hold until half way to the band's next image.
    """
    pattern = piece.pattern
    places = subcarriers - pattern.origin
    positions = places + pattern.positions[0]
    factor = turns(seen.explained.weighed.centre[:, None] * -positions)
    factor *= seen.explained.rotation.take(places, 1, mode="clip")
    factor *= np.abs(positions) < pattern.n_fft / 2
    return places % pattern.n_fft, factor


def _write(
    responses: Complex,
    weights: Complex,
    places: Integer,
    factor: Complex,
    some: batches.Some,
    h: Complex,
) -> None:
    """`weights` [grids, ports, symbols, modes] take the responses to the channel."""
    out = h if isinstance(some, slice) else np.empty((len(some), *h.shape[1:]), h.dtype)
    combine = np.multiply if weights.shape[3] == 1 else np.matmul

    def write(antennas: slice) -> None:
        own = responses[:, antennas].take(places, 4)
        own *= factor[:, None, None, None]
        combine(weights[:, None], own, out=out[:, antennas])

    each(write, antenna_parts(responses))
    if out is not h:
        h[some] = out


def _lost(distance: Real, seen: Seen, n_fft: int) -> Real:
    """[grids, ports, subcarriers]: the share of the channel that no pilot is near enough to tell.

    `distance` is to the stretch that a port covers, and to its nearest pilot.
    """
    spread = seen.explained.profiles[..., 0].mean(1) / 4 + 1 / n_fft  # Of the delays.
    lost = -np.expm1(-0.5 * np.square(2 * np.pi * spread[:, None, None] * distance[0]))
    unstructured = seen.explained.weighed.unstructured[:, None, None] * (distance[1] > 0)
    most: Real = np.maximum(np.maximum(lost, unstructured), distance[0] > n_fft // 4)
    return most
