"""The method, on one grid: decorrelate → k̂ → beamspace → denoise → back."""

from typing import NamedTuple

import numpy as np

from beamscore.method.clipping import clipped_share
from beamscore.method.findings import IMPLAUSIBLE, Finding
from beamscore.method.grid.beamspace import to_beams
from beamscore.method.grid.decorrelate import Decorrelated, decorrelate, normalise
from beamscore.method.grid.interpolate import Wanted, interpolate
from beamscore.method.grid.motion import extend
from beamscore.method.grid.noise import FAINTEST
from beamscore.method.grid.offset import Turn
from beamscore.method.grid.pattern import Pattern
from beamscore.method.grid.posterior import Posterior, PriorModel, look_up, single_step, skipping
from beamscore.method.grid.residual import keep_at_tones, keep_residual
from beamscore.method.grid.tracking import Tracked, track
from beamscore.method.grid.whitening import whiten
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import TINY, Complex, Integer, Real

_CHECKED = 4096  # Entries of y that are enough to show clipping.
_OFFSET = 0.075  # Radians per symbol: 330 Hz at 30 kHz spacing, more than town traffic causes.


class Estimate(NamedTuple):
    """In the units of y."""

    k_hat: int
    err_var: Real
    noise_var: float
    snr: float
    findings: Finding
    assumed: float  # The noise variance that `observed` is held against.
    observed: float  # The noise variance that y shows.
    antennas: Integer  # The noisy ones.
    interference: Interference | None
    turn: float  # Radians per symbol.


def run(
    model: PriorModel,
    y: Complex,
    pattern: Pattern,
    given: float | Real | None,
    delta: int | None,
    wanted: Wanted,
    h: Complex,
    tracked: Tracked | None,
    turn: Turn,
    nearby: Interference | None,
) -> Estimate:
    """Write to `h` the channel of y [n_rx, rows, band]. The steps are docs/method.md's.

    `given` is the noise variance, or one for each antenna.
    """
    clipped = clipped_share(y[:: -(-y.size // _CHECKED)])
    y, power = normalise(turn.undone(y, pattern.symbols), pattern)
    seen = decorrelate(y, pattern)  # 1
    relative = None if given is None else np.minimum(given / (power + TINY), 1e12)
    white = whiten(y, seen, pattern, relative, nearby and nearby.scaled(1 / (power + TINY)))
    noise = white.noise

    def denoise(y: Complex, seen: Decorrelated, variance: float) -> Posterior:
        k_hat = look_up(model, variance, white.power)  # 2
        if delta is not None and delta < k_hat:
            return skipping(model, y, pattern, variance, k_hat, delta)
        beams = to_beams(seen, pattern, variance)  # 3
        return single_step(model, beams, variance, k_hat)  # 4

    found, excess = white.estimate(denoise)
    k_hat, unmodelled = look_up(model, noise.variance, white.power), excess + noise.unmodelled
    motion = extend(pattern, found.covariance, found.error)
    at_tones = 0.0
    if tracked is not None:
        tones = turn.undone(tracked.y.astype(complex), tracked.tones.symbols)
        tracked = tracked._replace(y=tones * (power**-0.5 if power else 0))
        motion, at_tones = track(tracked, found, pattern, motion, white.mean_noise + unmodelled)
    extrapolated = bool(turn.rate) and tracked is None and not pattern.mode.any()
    if extrapolated:
        lags = np.arange(pattern.n_sym) - pattern.symbols.mean()
        motion = motion._replace(unexplained=motion.unexplained + turn.variance * lags**2)
    err_var = interpolate(found, pattern, motion, wanted, power**0.5, h)  # 5

    if white.interference is None and (unmodelled or noise.variance <= FAINTEST):
        share = unmodelled / (unmodelled + noise.variance) if noise.variance > FAINTEST else 1
        keep_residual(y, found, pattern, wanted, share * power**0.5, h)
        if tracked is not None:
            keep_at_tones(tracked, found, pattern, motion, wanted, share * power**0.5, h)
    if turn.rate:
        h *= np.exp(1j * turn.rate * wanted.symbols[:, None]).astype(h.dtype)
    err_var += (unmodelled + clipped**2) * power * pattern.noise_gain
    findings = noise.findings | (Finding.PILOTS_MISFIT if excess or at_tones else Finding.NONE)
    findings |= Finding.CLIPPED if clipped else Finding.NONE
    findings |= Finding.FAST_FADING if motion.too_fast else Finding.NONE
    findings |= (
        Finding.FREQUENCY_OFFSET if extrapolated and abs(turn.rate) > _OFFSET else Finding.NONE
    )
    snr = max(white.power - noise.reported, 1e-3 * noise.reported) / (noise.reported + 1e-20)
    assumed = (
        float(given)
        if isinstance(given, float) and white.interference is None
        else noise.variance * power
    )
    if isinstance(given, float) and power > IMPLAUSIBLE * given > 0:
        findings |= Finding.SNR_IMPLAUSIBLE
    observed = (at_tones or (noise.variance + excess if excess else noise.observed)) * power
    return Estimate(
        k_hat,
        err_var,
        noise.reported * power,
        snr + TINY,
        findings,
        assumed,
        observed,
        white.antennas,
        white.interference and white.interference.scaled(power),
        turn.rate,
    )
