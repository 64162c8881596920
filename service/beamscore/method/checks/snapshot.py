"""One matrix, held against what the request says of its noise and its pilots."""

from typing import NamedTuple

import numpy as np

from beamscore.method import interference
from beamscore.method.checks import antennas
from beamscore.method.checks.clipping import clipped_shares
from beamscore.method.checks.findings import IMPLAUSIBLE, TOLERATED, Finding
from beamscore.method.checks.residual import ROUNDING, has_structure, rotated
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import Complex, mean_power
from beamscore.method.snapshot import floor as floors
from beamscore.method.snapshot.floor import LARGE, SIGNIFICANT, Survey, margin
from beamscore.method.snapshot.lookup import FAR
from beamscore.method.snapshot.noise import FEWEST_SPARE, noise_in
from beamscore.method.snapshot.pilots import Pilots
from beamscore.method.snapshot.refit import error_if_mistaken
from beamscore.method.stopwatch import stage


class Verdict(NamedTuple):
    """Variances are per entry of y."""

    findings: Finding = Finding.NONE
    observed: float = 0.0
    proven: float | None = None  # The noise variance, where the data proves another.
    unmodelled: float = 0.0  # What adds to the error, beyond the noise.
    interference: Interference | None = None


@stage("noise")
def check(y: Complex, pilots: Pilots, noise_var: float, power: float, guessed: bool) -> Verdict:
    """`power` is the channel's, as stated or as measured."""
    y = y.astype(complex)
    found = floors.survey(y, pilots)
    (clipped,) = clipped_shares(y[None])
    # A residual of a few entries has any shape by chance, and counts only if it is too large.
    spare = len(y) * pilots.spare
    telling = not 0 < spare < FEWEST_SPARE or (
        not guessed and found.residual > noise_var * margin(spare)
    )
    verdict = _mistaken_pilots(y, pilots, found, noise_var) if telling else None
    if verdict is None and telling and not clipped:
        verdict = _noisy_directions(y, pilots, found, noise_var)
    if verdict is None:
        verdict = Verdict() if guessed else _variance(found, len(y), pilots, noise_var)
        if not clipped and Finding.PILOTS_MISFIT not in verdict.findings:
            verdict = _faint_misfit(y, pilots, found, verdict)
    findings = verdict.findings
    if clipped:  # It shrinks the channel too, which no residual shows.
        verdict = verdict._replace(unmodelled=verdict.unmodelled + clipped * float(found.total))
        findings |= Finding.CLIPPED
    if not guessed and noise_var and power > IMPLAUSIBLE * noise_var * pilots.noise_gain:
        bound = 0 if verdict.proven else found.residual if pilots.spare else found.floor
        verdict = verdict._replace(unmodelled=float(bound))  # The units explain any misfit.
        findings |= Finding.SNR_IMPLAUSIBLE
    if found.total > FAR * (power * pilots.signal_gain + noise_var) and not verdict.interference:
        findings |= Finding.POWER_MISMATCH
    return verdict._replace(findings=findings)


def _variance(found: Survey, n_rx: int, pilots: Pilots, given: float) -> Verdict:
    entries, spare = n_rx * len(pilots.matrix), n_rx * pilots.spare
    floor, total, residual = map(float, found[:3])
    if spare and residual > given * margin(spare) + ROUNDING * total:
        if residual > 4 * given:
            return _misfit(residual, given, pilots)
        return Verdict(Finding.NOISE_HIGHER, residual, residual)
    if spare >= FEWEST_SPARE:
        lower = residual * margin(spare) < given
        return Verdict(Finding.NOISE_LOWER, residual, residual) if lower else Verdict()
    if floor * margin(entries / 2.5) < given and entries >= 4:
        return Verdict(Finding.NOISE_LOWER, floor, float(noise_in(found.floor, found.total)))
    # A higher floor may be the channel's own scatter, so it proves nothing, and is only reported.
    if found.structure > SIGNIFICANT and (found.direct or entries >= LARGE):
        flat = found.quiet > 0.6 and entries >= LARGE
        own = (0.003 if flat else 0.03) + 6 / entries if found.direct else 0.25
        if floor - own * (total - floor) > given * margin(entries):
            return Verdict(Finding.NOISE_HIGHER, floor)
    return Verdict()


def _misfit(residual: float, given: float, pilots: Pilots) -> Verdict:
    """As much again may lie within the pilots' span, where nothing shows it."""
    within = residual * pilots.spare / len(pilots.matrix)
    return Verdict(Finding.PILOTS_MISFIT, residual, residual if given else None, within)


def _faint_misfit(y: Complex, pilots: Pilots, found: Survey, verdict: Verdict) -> Verdict:
    if not pilots.spare or not has_structure(rotated(y, pilots)[0], pilots):
        return verdict
    outside = floors.outside_pilots(y, pilots)
    # The strongest direction's excess, as if it lay within the pilots' span too.
    strongest, residual = float(np.linalg.norm(outside, 2)) ** 2, float(found.residual)
    excess = strongest / outside.size - residual / min(outside.shape)
    return verdict._replace(
        findings=verdict.findings & ~Finding.NOISE_HIGHER | Finding.PILOTS_MISFIT,
        observed=verdict.observed or residual,
        unmodelled=max(excess * max(pilots.spare / len(pilots.matrix), 1), 0),
    )


def _mistaken_pilots(y: Complex, pilots: Pilots, found: Survey, given: float) -> Verdict | None:
    # A guess would have counted the misfit as noise, and a caller may have counted an interferer.
    error = error_if_mistaken(y, pilots, min(given, float(found.floor)))
    if error is None:
        return None
    return Verdict(Finding.PILOTS_MISFIT, float(found.residual), None, error / pilots.noise_gain)


def _noisy_directions(y: Complex, pilots: Pilots, found: Survey, given: float) -> Verdict | None:
    inside = y @ pilots.row_space
    if found.residual > ROUNDING * found.total:
        noisy = interference.find(floors.outside_pilots(y, pilots), pure=True)
        if noisy is not None and not _is_foreign(noisy, inside, given):
            return _misfit(float(found.residual), given, pilots)
    else:
        noisy = None if pilots.spare else antennas.find(inside, given)
    if noisy is None:
        return None
    return Verdict(noisy.findings, noisy.mean_variance, noisy.floor, 0.0, noisy)


def _is_foreign(noisy: Interference, inside: Complex, given: float) -> bool:
    """Under wrong pilots the residual is the channel itself, and has that channel's directions.

    An interferer is about as strong within the pilots' span as outside, and leaves a channel.
    """
    if len(noisy.antennas) == len(noisy.strength):
        return True
    along, entries = float(np.sum(np.abs(noisy.along(inside)) ** 2)), inside.size
    own = float(noisy.strength.sum()) * noisy.floor * inside.shape[1]
    elsewhere = float(mean_power(inside)) * entries - along
    signal = elsewhere - noisy.floor * (entries - len(noisy.strength) * inside.shape[1])
    has_channel = signal > noisy.floor * (0.3 * entries + 4 * entries**0.5)
    lone = len(noisy.strength) - len(noisy.antennas) == 1 and noisy.floor < TOLERATED * given
    return along < 12 * own + signal and has_channel and (lone or signal > 0.5 * own)
