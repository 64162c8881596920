"""From the streams' responses to the channel on the wanted elements, and its error there."""

from typing import NamedTuple

import numpy as np

from beamscore.method.grid import batches
from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.denoise.blend import Found, blended
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.pieces import Piece
from beamscore.method.grid.time.offset import Turn
from beamscore.method.grid.time.tracking import Course, track
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Complex, Integer, Real, squared, turns
from beamscore.method.stopwatch import stage

# Beyond the pilots an error grows with the unknowns per subcarrier, times their number over the
# delays' extent. This factor is fitted to channels of 2 to 150 paths, and holds to 4 dB rms.
GROWTH = 1.4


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
    pattern, course = piece.pattern, course_of(found, seen, piece.pattern)
    if piece.tracking is not None and tones is not None:
        own, sent = _of(found, seen), piece.tracking[0]
        y = tones[found.some] * own.power[:, None, None, None] ** -0.5
        at = _at(sent.subcarriers, found, own, pattern)
        course, at_tones = track(sent, y, at, course, own.noise_with_interference)
        written = write_channel(found, course, seen, piece, turn.rate, wanted, h)
        return written._replace(at_tones=at_tones * own.power)
    if np.count_nonzero(turn.variance):
        lags = np.arange(pattern.n_sym) - pattern.symbols.mean()
        beyond = np.maximum(np.abs(lags) - np.ptp(pattern.symbols) / 2, 0)
        doubt = turn.variance[found.some, None, None] * beyond**2
        # The motion's own doubt is of the same turn.
        course = course._replace(unexplained=np.maximum(course.unexplained, doubt))
    return write_channel(found, course, seen, piece, turn.rate, wanted, h)


@compiled
def course_of(found: Found, seen: Seen, pattern: Pattern) -> Course:
    motion, modes = batches.take(seen.motion, found.some), found.error.shape[2]
    whole = (found.power + found.error).sum(2, float)
    # No mode is wrong by more than is expected of it beforehand, or shows in it.
    error = np.minimum(found.error, motion.shares[..., :modes] * whole[..., None] + found.power)
    # From the responses' power to the channel's.
    per_noise = seen.explained.weighed.noise[found.some, None] / pattern.port_energy
    weights = motion.weights[..., :modes] * np.sqrt(per_noise)[..., None, None]
    return Course(weights, motion.unexplained, error, whole * per_noise)


@compiled
def write_channel(
    found: Found, course: Course, seen: Seen, piece: Piece, rate: Real, wanted: Wanted, h: Complex
) -> Written:
    """To those grids of h, in either precision. `rate` is the whole batch's `Turn.rate`."""
    seen, weights = _of(found, seen), course.weights.take(wanted.symbols, 2)
    unit, explained = np.sqrt(seen.power) / piece.pattern.unit, seen.explained
    by_symbol = np.matvec(squared(weights), course.error)
    by_symbol += course.power[..., None] * course.unexplained.take(wanted.symbols, 2)
    by_symbol += (explained.lost / explained.power)[:, None, None]
    weights *= np.exp(1j * rate[found.some, None, None] * wanted.symbols)[..., None]
    at = _at(wanted.subcarriers, found, seen, piece.pattern)
    for i, g in enumerate(found.some):
        np.multiply(weights[i].astype("F") @ at[i], h.real.dtype.type(unit[i]), out=h[g])

    lost = _out_of_reach(course, seen, piece, wanted.subcarriers)[:, :, None]
    rest = np.maximum(course.power[..., None] - by_symbol, 0)
    err_var = (by_symbol[..., None] + rest[..., None] * lost) * unit[:, None, None, None] ** 2
    return Written(err_var, found.power.sum((1, 2)) / course.error.sum((1, 2)), np.zeros(len(at)))


def _of(found: Found, seen: Seen) -> Seen:
    return batches.take(seen, batches.among(found.some, len(seen.power)))


def _at(subcarriers: Integer, found: Found, seen: Seen, pattern: Pattern) -> Complex:
    """The blended responses there, with their rotations and their delay put back."""
    places, explained = subcarriers - pattern.origin, seen.explained
    positions = places + pattern.positions[0]
    factor = explained.rotation.take(places, 1, mode="clip") * (abs(positions) < pattern.n_fft / 2)
    factor *= turns(-explained.weighed.centre[:, None] * positions)
    responses = blended(found, seen, pattern).take(places, 4, mode="wrap")
    at: Complex = responses * factor[:, None, None, None]
    return at


def _out_of_reach(course: Course, seen: Seen, piece: Piece, subcarriers: Integer) -> Real:
    """[grids, ports, subcarriers]: the share of the channel that no pilot is near enough to tell.

    Beyond the stretch that a port covers, the relative error rises as the square of
    1 + growth · distance, until it is all the power.
    """
    (outside, apart), band = piece.distance.take(subcarriers, 2), piece.pattern.n_fft / 2
    draws, noise = seen.explained.weighed.draws, seen.explained.weighed.noise
    extent = (draws.head * band / 4 + 0.5) / (1 + seen.explained.jumps * band)
    growth = course.error.max(2) ** 2 * (GROWTH / band) / extent[:, None]
    relative = course.error[..., 0] * noise[:, None] / piece.pattern.port_energy / course.power
    added = ((1 + growth[..., None] * outside) ** 2 - 1) * relative[..., None]
    lost = np.maximum(added / (1 + added), draws.unstructured[:, None, None] * (apart > 0))
    factor = seen.explained.rotation.take(subcarriers - piece.pattern.origin, 1, mode="clip")
    lost = np.maximum(lost, 1 - squared(factor)[:, None])
    whole: Real = np.maximum(lost, outside > piece.pattern.n_fft // 4)
    return whole
