"""The warnings for grids, each a statement about the weights that the estimate ended with."""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.checks.clipping import clipped_shares
from beamscore.method.checks.findings import IMPLAUSIBLE, Finding
from beamscore.method.grid.decorrelate import Told
from beamscore.method.grid.explain.priors import FAINTEST
from beamscore.method.grid.layout.pieces import Piece
from beamscore.method.grid.pipeline import Estimate
from beamscore.method.grid.time.phase import LONGEST_BURST
from beamscore.method.ndarrays import TINY, Array, Complex, Flags, Integer, Real

_CHECKED = 4096  # Entries of y that are enough to show clipping.
_OFFSET = 0.075  # Radians per symbol: 330 Hz at 30 kHz spacing, more than town traffic causes.
_FAINT = 0.1  # The SNR of a channel that must have shown, before none is reported.
_ABSENT = -3.0  # The log-odds of a channel.
_FOUND = 0.2  # The power of an estimate over that of its error, which noise alone stays under.
_LIKELY, _WORRYING = 0.5, 0.25  # Weights.


class Checked(NamedTuple):
    """In the units of y. Each field has a first axis of grids."""

    k_hat: Integer
    err_var: Real
    noise_var: Real
    snr: Real
    findings: Integer
    assumed: Real  # The noise variance that `observed` is held against.
    observed: Real  # The noise variance that y shows.
    antennas: Flags  # [grids, n_rx]: the noisy ones.
    noisy: Array  # Of `Interference` or None.
    turn: Real  # Radians per symbol.
    at_pilots: Real  # The share of the residual that is no noise, and belongs in h.


class _Figures(NamedTuple):
    """Of one grid."""

    power: float  # Of y.
    given: float  # In the units of y, or NaN.
    noise: float  # Over the power, like the next.
    observed: float
    whitened: float  # `Explained.power`
    overruled: bool
    unstructured: float
    shapeless: float
    presence: float
    contested: float
    only_directed: bool
    found: float
    at_tones: float
    turn: float  # Within a burst.
    aliased: list[float]  # For each port, like the next.
    offset: list[float]
    clipped: float


def check(y: Complex, piece: Piece, told: Told, found: Estimate) -> Checked:
    """For the y and the piece that `found` came from, and what the caller told."""
    seen, written, explained = found.seen, found.written, found.seen.explained
    weighed, draws, motion = explained.weighed, explained.weighed.draws, seen.motion
    fields = (
        *(seen.power, told.noise, weighed.noise, weighed.observed, explained.power),
        *(weighed.overruled, draws.unstructured, draws.shapeless, weighed.presence),
        *(weighed.contested, explained.directed, written.found, written.at_tones),
        *(found.turn.rate, motion.aliased, motion.offset),
    )
    clipped, rows, findings = clipped_shares(y[:, :: -(-y.size // len(y) // _CHECKED)]), [], []
    antennas, noisy = np.zeros(y.shape[:2], bool), explained.noisy.copy()
    for i, figures in enumerate(map(_Figures, *[field.tolist() for field in fields], clipped)):
        flags, row = _judge(figures, piece, y.shape[1], noisy[i] is not None)
        if noisy[i] is not None:
            noisy[i] = noisy[i].scaled(figures.power / figures.whitened)
            if told.noisy[i] is None:
                flags, row = (
                    flags | noisy[i].findings,
                    row._replace(observed=noisy[i].mean_variance),
                )
                antennas[i, noisy[i].antennas] = True
        rows.append(row)
        findings.append(flags)

    noise, snr, assumed, observed, turn, at_pilots, unmodelled = zip(*rows, strict=True)
    err_var = written.err_var
    if any(unmodelled):
        err_var = err_var + np.reshape(unmodelled, (-1, 1, 1, 1)) / piece.pattern.unit**2
    levels = map(np.array, (noise, snr, findings, assumed, observed))
    return Checked._make(
        [found.k_hat, err_var, *levels, antennas, noisy, *map(np.array, (turn, at_pilots))]
    )


class _Verdict(NamedTuple):
    """As in `Checked`."""

    noise_var: float
    snr: float
    assumed: float
    observed: float
    turn: float
    at_pilots: float
    unmodelled: float  # The power of y that `err_var` does not yet count.


def _judge(grid: _Figures, piece: Piece, antennas: int, directed: bool) -> tuple[int, _Verdict]:
    """`directed` is whether noisy directions were turned down."""
    pattern, power, given, observed = (
        piece.pattern,
        grid.power,
        grid.given,
        grid.observed * grid.power,
    )
    stated = not math.isnan(given)
    overruled = stated and grid.overruled

    # A channel with no structure is right only where each subcarrier repeats itself over time.
    noise = given if stated and not overruled else grid.noise * power
    white = grid.unstructured > _LIKELY
    shapeless = grid.shapeless > _LIKELY or (white and pattern.window < 1)
    shapeless &= not (stated and power < noise * (1 + _FAINT))
    misfit = (shapeless and stated) or (grid.only_directed and (shapeless or not white))
    misfit |= overruled and observed > given and grid.presence < 0
    uncertain = (shapeless or (not stated and not white and grid.presence < _ABSENT)) and not misfit
    wrong, whole = overruled and not misfit, power / grid.whitened if directed else power
    noise = given if misfit and stated else whole if uncertain else noise

    chance = 3.5 / math.sqrt(antennas * pattern.elements)
    too_weak = chance < _FAINT and given * (1 + _FAINT) * (1 - chance) > power
    one_burst = piece.tracking is None and pattern.span <= min(len(pattern.symbols), LONGEST_BURST)
    # A path that is a whole window off fits the pilots, and is wrong between them.
    contested = grid.contested * max(power - noise, 0) * (pattern.window < 1)
    ambiguous = contested * grid.found > max(power - noise, 0) and not (misfit or uncertain)
    turn = grid.turn + 2 * math.pi * sum(grid.offset) / len(grid.offset)
    flags = (
        (Finding.DELAY_AMBIGUOUS, ambiguous),
        (Finding.NOISE_HIGHER, wrong and observed > given * (3 if directed else 1)),
        (Finding.NOISE_LOWER, wrong and observed < given and not directed),
        (Finding.NOISE_UNCERTAIN, uncertain),
        (Finding.PILOTS_MISFIT, misfit or grid.at_tones > 0),
        (Finding.SNR_IMPLAUSIBLE, given > 0 and power > IMPLAUSIBLE * given),
        (Finding.NO_SIGNAL, too_weak and grid.presence < 1 and grid.found < _FOUND and not wrong),
        (Finding.CLIPPED, grid.clipped > 0),
        (Finding.FAST_FADING, max(grid.aliased) > _WORRYING and not white and not misfit),
        (Finding.FREQUENCY_OFFSET, one_burst and abs(turn) > _OFFSET),
    )

    beyond_noise, doubtful = max(whole - noise * stated, 0), misfit or uncertain
    return sum([finding for finding, found in flags if found]), _Verdict(
        noise,
        max(power - noise, 1e-3 * noise) / (noise + 1e-20 * power) + TINY,
        given if stated and not directed else noise,
        max(observed, beyond_noise * misfit, grid.at_tones),
        turn,
        beyond_noise / whole if doubtful else max(1 - noise / (FAINTEST * power), 0) * stated,
        beyond_noise * doubtful + grid.clipped**2 * power + ambiguous * contested,
    )
