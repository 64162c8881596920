"""What the pipelines find, as warnings with their codes, figures and usual causes."""

from typing import NamedTuple

import numpy as np

from beamscore.method.checks.findings import Finding
from beamscore.method.ndarrays import Array, Flags, Integer, Real
from beamscore.result import Notice

_TEXTS = {
    Finding.NOISE_UNCERTAIN: "noise cannot be told from signal in {which}, so h may be close to "
    "least squares there, and noise_var and err_var are upper bounds; check the pilots, and give "
    "noise_var or send more of them",
    Finding.NOISE_GUESSED: "the quietest part of y was taken for noise in {which}, and any scatter "
    "there was removed with it; give noise_var, or send more pilots than transmit antennas",
    Finding.POWER_MISMATCH: "the power of y contradicts the given noise_var, channel_power or "
    "snr_db in {which}; check that they are in the units of y, and that noise_var is a variance "
    "per complex entry",
    Finding.SNR_IMPLAUSIBLE: "the implied SNR is {snr_db:.0f} dB in {which}, beyond any receiver; "
    "check that noise_var is in the units of y, such as squared ADC counts, and that snr_db is in "
    "dB and not a ratio",
    Finding.NOISE_HIGHER: "y shows {ratio:.3g} times the given noise in {which}: a variance of "
    "{observed:.3g}, not {given:.3g}; check that noise_var is per complex entry, which is twice "
    "that of one real part, and in the units of y, and look for clipping, a frequency offset, "
    "wrong pilots or a cyclic prefix that is too short. Without spare pilots, scatter from all "
    "directions looks the same",
    Finding.NOISE_LOWER: "y shows less noise than given in {which}, which contradicts it: a "
    "variance of at most {observed:.3g}, not {given:.3g}; check that noise_var is a variance and "
    "not a standard deviation, and is in the units of y",
    Finding.PILOTS_MISFIT: "y does not fit the pilots in {which}: a power of {observed:.3g} is "
    "unexplained, too much or too orderly for noise of variance {given:.3g}; the usual causes are "
    "pilots that are conjugated, transposed or another slot's, a frequency offset, a faint "
    "interferer, clipping, a cyclic prefix that is too short, and a wrong noise_var",
    Finding.INTERFERENCE: "an interferer reaches the antennas in {which}, and raises their mean "
    "noise variance from {given:.3g} to {observed:.3g}; its directions were suppressed, and a "
    "detector should expect it in the data too. If there is none, check the pilots, and for a "
    "cyclic prefix that is too short, under which symbols disturb each other",
    Finding.NOISY_ANTENNA: "antenna {antennas} (counting from 0) is much noisier than the rest in "
    "{which}, and was given less weight; check its receiver, or give antenna_noise_var",
    Finding.CLIPPED: "y is clipped in {which}: many of its real and imaginary parts sit at the "
    "largest value, which distorts h; lower the gain before the converter",
    Finding.FAST_FADING: "the channel of {which} changes almost wholly from one pilot symbol to "
    "the next, so h may be wrong between them; send pilots on more symbols, or check that these "
    "symbols belong to one transmission",
    Finding.FREQUENCY_OFFSET: "y does not fit the pilots in {which} unless its phase turns by "
    "{turn:.2g} rad per symbol, so h was given that turn on every symbol; look for a frequency "
    "offset or a fast terminal, and remove an offset before the FFT, or send a second burst of "
    "pilots",
    Finding.NO_SIGNAL: "y shows nothing but noise at the pilots in {which}, so h is close to zero; "
    "check that the pilots are on the right symbols and subcarriers, counting from 0, and that the "
    "terminal sent any",
    Finding.DELAY_AMBIGUOUS: "a path of {which} may be late, or early by as much as the pilots "
    "repeat in delay, so h may be wrong between them, and err_var allows for it; correct the "
    "timing, or send pilots on more subcarriers",
}
CODES = (*(str(finding.name).lower() for finding in _TEXTS), "real_input", "ignored_variables")


class Evidence(NamedTuple):
    """One entry for each matrix or grid, but for `antennas`."""

    findings: Integer
    given: Real
    observed: Real
    snr_db: Real
    antennas: Integer
    turn: Real | float = 0.0  # Radians per symbol.
    stated: Real | None = None  # The caller's own noise, if `given` may be a floor that was found.

    def part(self, items: slice) -> "Evidence":
        findings, given, observed, snr_db, antennas, turn, stated = self
        return Evidence(
            *(findings[items], given[items], observed[items], snr_db[items], antennas),
            turn if isinstance(turn, float) else turn[items],
            None if stated is None else stated[items],
        )


def notices(evidence: Evidence, one: str, many: str) -> list[Notice]:
    """One for each kind of finding. Its figures are those of a typical item that has it."""
    findings = np.ravel(evidence.findings)
    assumed, observed, snr_db = map(np.ravel, evidence[1:4])
    stated = assumed if evidence.stated is None else evidence.stated
    turn = np.broadcast_to(evidence.turn, findings.shape)
    found = []
    for code, (finding, text) in zip(CODES, _TEXTS.items(), strict=False):
        flags = findings & finding != 0
        if flags.any():
            given = stated if finding in Finding.NOISE_HIGHER | Finding.NOISE_LOWER else assumed
            ratios = observed[flags] / np.maximum(given[flags], 1e-60)
            typical = np.flatnonzero(flags)[np.argsort(ratios)[len(ratios) // 2]]
            figures = {"given": given, "observed": observed, "snr_db": snr_db, "turn": turn}
            text = text.format(
                which=_which(flags, one, many),
                ratio=np.sort(ratios)[len(ratios) // 2],
                antennas=_listed(evidence.antennas),
                **{name: values[typical] for name, values in figures.items()},
            )
            found.append(Notice(code, text))
    return found


def _which(flags: Flags, one: str, many: str) -> str:
    if flags.size == 1:
        return f"this {one}"
    listed = _listed(np.flatnonzero(flags))
    return f"{flags.sum()} of {len(flags)} {many} ({listed}, counting from 0)"


def _listed(numbers: Array) -> str:
    return ", ".join([*map(str, numbers[:8]), *["..."] * (len(numbers) > 8)])
