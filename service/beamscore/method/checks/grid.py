"""The warnings for grids, each a statement about the weights that the estimate ended with."""

from typing import NamedTuple

import numpy as np

from beamscore.method.checks.clipping import clipped_share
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


def check(y: Complex, piece: Piece, told: Told, found: Estimate) -> Checked:
    """For the y and the piece that `found` came from, and what the caller told."""
    seen, pattern, given = found.seen, piece.pattern, told.noise
    weighed, power = seen.explained.weighed, seen.power
    stated = ~np.isnan(given)
    noise = np.where(stated & ~weighed.overruled, given, weighed.noise * power)
    observed = weighed.observed * power

    # A channel with no structure is right only where each subcarrier repeats itself over time.
    white = weighed.unstructured > _LIKELY
    shapeless = (weighed.shapeless > _LIKELY) | (white & (pattern.window < 1))
    shapeless &= ~(stated & (power < noise * (1 + _FAINT)))
    directed = np.array([one is not None for one in seen.explained.noisy])
    only_noise = stated & weighed.overruled & (observed > given) & (weighed.presence < 0)
    misfit = (shapeless & stated) | (seen.explained.directed & ~(white & ~shapeless)) | only_noise
    uncertain = (shapeless | (~stated & ~white & (weighed.presence < _ABSENT))) & ~misfit
    wrong = stated & weighed.overruled & ~misfit
    whole = np.where(directed, power / seen.explained.power, power)
    noise = np.where(misfit & stated, given, np.where(uncertain, whole, noise))

    chance = 3.5 / (y.shape[1] * pattern.elements) ** 0.5
    too_weak = (chance < _FAINT) & (given * (1 + _FAINT) * (1 - chance) > power)
    turn = found.turn.rate + 2 * np.pi * seen.motion.offset.mean(1)
    one_burst = piece.tracking is None and np.ptp(pattern.symbols) < min(
        len(pattern.symbols), LONGEST_BURST
    )
    some = y[:, :: -(-y[0].size // _CHECKED)]
    clipped = np.array([clipped_share(one) for one in some])
    # A path that is a whole window off fits the pilots, and is wrong between them.
    contested = weighed.contested * np.maximum(power - noise, 0) * (pattern.window < 1)
    ambiguous = (contested > noise * seen.error * len(pattern.pilots) / pattern.elements) & ~(
        misfit | uncertain
    )
    flags = {
        Finding.DELAY_AMBIGUOUS: ambiguous,
        Finding.NOISE_HIGHER: wrong & (observed > given) & ~(directed & (observed < 3 * given)),
        Finding.NOISE_LOWER: wrong & (observed < given) & ~directed,
        Finding.NOISE_UNCERTAIN: uncertain,
        Finding.PILOTS_MISFIT: misfit | (found.written.at_tones > 0),
        Finding.SNR_IMPLAUSIBLE: (power > IMPLAUSIBLE * given) & (given > 0),
        Finding.NO_SIGNAL: too_weak & (weighed.presence < 1) & (found.written.found < 0.5) & ~wrong,
        Finding.CLIPPED: clipped > 0,
        Finding.FAST_FADING: (seen.motion.aliased.max(1) > _WORRYING) & ~white & ~misfit,
        Finding.FREQUENCY_OFFSET: one_burst & (np.abs(turn) > _OFFSET),
    }
    findings = np.array([*flags]) @ np.array([*flags.values()])

    assumed = np.where(stated & ~directed, given, noise)
    observed = np.where(misfit, np.maximum(whole - noise * stated, observed), observed)
    observed = np.maximum(observed, found.written.at_tones)
    antennas, noisy = np.zeros(y.shape[:2], bool), seen.explained.noisy.copy()
    for i in np.flatnonzero(directed):
        noisy[i] = noisy[i].scaled(whole[i])
        if told.noisy[i] is None:
            findings[i] |= noisy[i].findings
            antennas[i, noisy[i].antennas], observed[i] = True, noisy[i].mean_variance

    unmodelled = np.where(misfit | uncertain, np.maximum(whole - noise * stated, 0), 0)
    unmodelled += clipped**2 * power + ambiguous * contested
    err_var = found.written.err_var
    gain = pattern.elements / pattern.energy.sum() / pattern.unit**2
    if unmodelled.any():
        err_var = err_var + (unmodelled * gain)[:, None, None, None]
    resolved = np.maximum(1 - noise / (FAINTEST * power), 0) * stated
    return Checked(
        found.k_hat,
        err_var,
        noise,
        np.maximum(power - noise, 1e-3 * noise) / (noise + 1e-20 * power) + TINY,
        findings,
        assumed,
        observed,
        antennas,
        noisy,
        turn,
        np.where(misfit | uncertain, 1 - noise * stated / whole, resolved).clip(0),
    )
