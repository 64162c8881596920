"""The explanations of a port's change over time, and the few modes that it then has.

Each is a Doppler spread, under a factor for every symbol: none, the ramp of a frequency offset, a
phase of its own, or a phase and a gain. They are weighed on the strongest delays of the whole band.
"""

import math
from typing import NamedTuple

import numpy as np

from beamscore.method.grid.explain import priors
from beamscore.method.grid.explain.bank import remembered
from beamscore.method.grid.explain.priors import ANEW, QUIRK, WALKING
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.ndarrays import Complex, Flags, Integer, Real, softmax, squared, turns

_LOOKS, _FEWEST_DELAYS = 128, 12  # Antennas times delays, for each port.
_MOST_STREAMS, _MOST_MODES = 96, 24
_ALIASED = 0.28  # Doppler spread times the gap, at which its two sides correlate by 0.35.
_OFFSET = -1.5  # The belief in any frequency offset.
_UNLIKELY = 1e-3  # A weight that is not worth the work.
_APART = -2.0  # The belief that a port moves unlike the others.
_TURNING = 0.25  # Cycles.
_TURNS = 0.2  # The largest offset that is looked for.


class Motion(NamedTuple):
    """Each field is [grids, ports, ...], but the first. Modes come strongest first."""

    count: Integer  # [grids]: the modes that matter.
    modes: Complex  # [..., modes, rows]: orthonormal, from the rows of the spectrum.
    shares: Real  # [..., modes]: of the power.
    weights: Complex  # [..., n_sym, modes]: from the modes to the channel.
    unexplained: Real  # [..., n_sym]: the share of the power that they cannot tell.
    aliased: Real  # The weight of motion that is too fast for the pilots.
    offset: Real  # Cycles per symbol.


class _Tables(NamedTuple):
    spreads: Real
    correlation: Real  # [spreads, lags], by half symbols.
    amplitude: Real  # [ports, rows], of unit norm.
    values: Real  # [ports, spreads, rank]: the eigenvalues of the rows' covariance.
    vectors: Complex  # [ports, rows, spreads · rank]
    unexplained: Real  # [ports, modes kept, spreads, n_sym]: its square root.
    gap: Real  # [ports]: the longest between pilot symbols.
    between: Real  # [ports, n_sym]: from 0 at the pilots to 1 half way across such a gap.
    shifts: Real
    ramps: Complex  # [rows, shifts], conjugated.


@remembered
def _tables(pattern: Pattern) -> _Tables:
    (times, amplitude, *_), every = pattern.moments, np.arange(2 * pattern.n_sym)
    slowest = min(WALKING / 2, 0.004 / pattern.n_sym)
    spreads = WALKING * 1.5 ** np.arange(math.floor(math.log(slowest / WALKING, 1.5)), 17)
    # Once the channel turns within the grid, the spectrum's edge decides much, so it gets more steps.
    quick = spreads[spreads * pattern.n_sym > _TURNING]
    spreads = np.sort(np.r_[spreads, quick * 1.5 ** (1 / 3), quick * 1.5 ** (2 / 3)])
    spreads = np.r_[spreads[spreads * np.diff(times).min(initial=28) < 2], ANEW]
    correlation = priors.jakes(spreads / 2, every)
    correlation[-1, 1] = 1
    distinct, which = np.unique(amplitude.round(6), axis=0, return_inverse=True)
    ports = [_port(own, times, correlation) for own in distinct]
    own = (np.stack(field)[which] for field in zip(*ports, strict=True))
    step = 0.2 / (np.ptp(times) + 2)
    highest = min(1 / max(np.gcd.reduce(np.diff(times), initial=0), 1), _TURNS)
    shifts = np.arange(-int(highest / step) - 1, int(highest / step) + 2) * step
    ramps = turns(-np.outer(times / 2, shifts))
    return _Tables(spreads, correlation, amplitude, *own, shifts, ramps)


def _port(amplitude: Real, times: Integer, correlation: Real) -> tuple[Real, ...]:
    every, sends = np.arange(0, correlation.shape[1], 2), amplitude > 0
    cross = correlation[:, np.abs(every[:, None] - times)] * amplitude
    values, vectors = np.linalg.eigh(
        np.outer(amplitude, amplitude) * correlation[:, np.abs(times[:, None] - times)]
    )
    values, vectors = np.maximum(values[:, ::-1], 0), vectors[..., ::-1]
    told = np.square(cross @ vectors[..., :_MOST_MODES]) / (values[:, None, :_MOST_MODES] + 1e-11)
    unexplained = np.sqrt(np.maximum(1 - told.cumsum(2), 0)).transpose(2, 0, 1)
    gap = np.diff(times[sends]).max(initial=2) / 2
    distance = np.abs(every[:, None] - times[sends]).min(1)
    return (
        values.astype(np.float32),
        vectors.swapaxes(0, 1).reshape(len(times), -1).astype(np.complex64),
        unexplained.astype(np.float32),
        gap,
        np.minimum(distance / gap, 1) ** 2,
    )


@remembered
def _belief(pattern: Pattern, doppler: float | None) -> tuple[Real]:
    """[ports, spreads]. A lone symbol is taken to meet a walking pace, unless the caller says."""
    tables = _tables(pattern)
    lone = priors.motion(tables.spreads, WALKING if doppler is None else doppler)
    several = np.count_nonzero(tables.amplitude, 1)[:, None] > 1
    return (np.where(several, priors.motion(tables.spreads, doppler), lone),)


def weigh(spectrum: Complex, start: Integer, pattern: Pattern, doppler: float | None) -> Motion:
    """For every other delay from `start` on: [grids, antennas, ports, rows, delays], in noise of 1."""
    tables, (grids, antennas, ports, *_) = _tables(pattern), spectrum.shape
    times, amplitude, merging, window = pattern.moments
    rows = len(times)
    belief = _belief(pattern, doppler)[0]
    if len(pattern.known) > 8:  # A caller may give another `doppler` every time.
        pattern.known.clear()
    if rows == 1:
        return _repeated(_lone(pattern, doppler), grids)
    if rows < spectrum.shape[3]:
        spectrum = merging @ spectrum
    # Staggered pilots show a still path a moment's window away too, as if it moved.
    delays = (start[:, None] + 2 * np.arange(spectrum.shape[4])) / (window * pattern.n_fft)
    near = (np.abs(delays - 0.25) <= 0.5) | (window == pattern.window)
    z, power = _strongest(spectrum, near, np.count_nonzero(amplitude, 1))
    factors = _factors(z, power, tables, pattern)

    likelihood = _likelihood(z, power, factors, tables)
    if ports > 1:  # They are mostly one terminal's, and then each learns from the others.
        own = softmax(likelihood.swapaxes(2, 3))[1]
        others = belief + own.sum(1, keepdims=True) - own
        belief = np.logaddexp(others - softmax(others)[1][..., None], belief + _APART)
    likelihood += belief[..., None, :]
    weights = softmax(likelihood.reshape(grids, ports, -1))[0].reshape(likelihood.shape)
    every = np.r_[times, 0 : 2 * pattern.n_sym : 2]
    lags = np.abs(every[:, None] - times)
    turn = np.exp(1j * np.pi * factors.shift[..., None] * every)
    turn = turn[..., None] * turn[..., None, :rows].conj()

    # Only what is smooth can be followed between the pilots, so those weights are made whole.
    smooth = softmax(likelihood[:, :, :2].reshape(grids, ports, -1))[0].reshape(grids, ports, 2, -1)
    still, turning = np.moveaxis((smooth @ tables.correlation).take(lags, 3), 2, 0)
    cross = (still + turning * turn) * amplitude[:, None]
    covariance, cross = amplitude[..., None] * cross[:, :, :rows], cross[:, :, rows:]
    peak = power.max(2, keepdims=True) * antennas**0.5
    free = weights[:, :, 2:].sum((2, 3))[..., None]
    if free.max(initial=0) > _UNLIKELY:
        values = factors.values[:, :, 2:] * amplitude[:, None]
        values /= np.linalg.norm(values, axis=3, keepdims=True) + 1e-20
        by_lag = (weights[:, :, 2:] @ tables.correlation).take(lags[:rows], 3)
        own = np.einsum("btkij,btki,btkj->btij", by_lag, values, values.conj())
        own *= free[..., None] > _UNLIKELY
        carried = cross @ np.linalg.solve(
            covariance + np.eye(rows) * _UNLIKELY / peak[..., None], own
        )
        cross = (1 - free[..., None]) * cross + carried
        covariance = (1 - free[..., None]) * covariance + own
    shares, vectors = np.linalg.eigh(covariance)
    most = min(_MOST_MODES, max(_MOST_STREAMS // ports, 1))
    shares, vectors = np.maximum(shares[..., ::-1][..., :most], 0), vectors[..., ::-1][..., :most]
    count = np.maximum((shares * peak > 1).sum(2).max(1), 1)  # Those that top the noise.

    # The mean of the deviation, since that of the variance is all from the fastest explanations.
    by_spread, turned = smooth.sum(2), smooth[:, :, 1].sum(2)
    left = tables.unexplained[:, count - 1].swapaxes(0, 1)
    left = (1 - free[..., None]) * left + free[..., None] * tables.unexplained[:, -1]
    unexplained = np.square((by_spread[:, :, None] @ left)[:, :, 0])
    other = priors.offset(1 / tables.gap - np.abs(factors.shift))
    mistaken = turned * other / (other + priors.offset(factors.shift)) * (tables.gap > 1)
    too_fast = (tables.spreads * tables.gap[:, None] > _ALIASED) & (tables.gap[:, None] > 1)
    unexplained += np.square(2 * mistaken)[..., None] * tables.between
    unexplained += turned[..., None] * factors.doubt
    return Motion(
        count,
        vectors.conj().mT.astype(np.complex64) @ merging,
        shares,
        cross @ vectors / (shares[:, :, None] + 1e-9),
        np.minimum(unexplained, 1.5),
        (by_spread * too_fast).sum(2) + mistaken,
        turned * factors.shift,
    )


def _likelihood(z: Complex, power: Real, factors: "_Factors", tables: _Tables) -> Real:
    """[grids, ports, factors, spreads], with each factor's belief. Each delay has its own power."""
    grids, ports, antennas, _, rows = z.shape
    undone = z.reshape(grids, ports, 1, -1, rows) * factors.values[:, :, :3, None].conj()
    energy = squared(undone @ tables.vectors[:, None])
    energy = energy.reshape(*energy.shape[:3], antennas, -1, *tables.values.shape[1:]).sum(3)
    snr = power[..., None, None] * tables.values[:, None]
    likelihood = np.einsum("btkdsm,btdsm->btks", energy, snr / (1 + snr), dtype=float)
    likelihood -= antennas * np.log1p(snr).sum((2, 4))[:, :, None]
    if factors.values.shape[2] > 3:  # Gains of their own are for a still channel.
        with_gains = np.full_like(likelihood[:, :, :1], -np.inf)
        with_gains[..., 0, 0] = factors.gain - antennas * np.log1p(power).sum(2)
        likelihood = np.concatenate([likelihood, with_gains], 2)
    whole: Real = likelihood + factors.belief[..., None]
    return whole


@remembered
def _lone(pattern: Pattern, doppler: float | None) -> Motion:
    """For pilots at one moment, which show no motion."""
    tables, weights = _tables(pattern), np.exp(_belief(pattern, doppler)[0])
    kept = (weights @ tables.correlation)[
        :, np.abs(2 * np.arange(pattern.n_sym) - pattern.moments.times)
    ]
    ones, none = np.ones((len(kept), 1)), np.zeros(len(kept))
    modes, left = pattern.moments.merging.astype(np.complex64), np.maximum(1 - kept**2, 0)
    return Motion(np.array(1), modes, ones, kept[..., None] + 0j, left, none, none)


def _repeated(motion: Motion, grids: int) -> Motion:
    return Motion(*(field[None].repeat(grids, 0) for field in motion))


def _strongest(spectrum: Complex, near: Flags, rows: Integer) -> tuple[Complex, Real]:
    """Each port's strongest delays [grids, ports, antennas, delays, rows], and their SNR."""
    antennas = spectrum.shape[1]
    energy = squared(spectrum).sum((1, 3)) * (near[:, None] / np.float32(antennas))
    best = np.argsort(-energy)[..., : max(_LOOKS // antennas, _FEWEST_DELAYS)]
    # Less what chance gives, or noise that was picked for its strength would pass for motion.
    excess = np.take_along_axis(energy, best, 2) - (rows + 2 * np.sqrt(rows / antennas))[:, None]
    chosen = np.take_along_axis(spectrum.transpose(0, 2, 1, 4, 3), best[:, :, None, :, None], 3)
    return chosen, np.maximum(excess, 0.01, dtype=np.float32)


class _Factors(NamedTuple):
    """The likeliest of each kind, for [grids, ports]."""

    values: Complex  # [..., kinds, rows]
    belief: Real  # [..., kinds], with the cost of having been fitted.
    gain: Real  # The energy that phases and gains explain.
    shift: Real
    doubt: Real  # [..., n_sym]: the variance of the ramp, beyond the pilots.


def _factors(z: Complex, power: Real, tables: _Tables, pattern: Pattern) -> _Factors:
    times, every, amplitude = pattern.moments.times / 2, np.arange(pattern.n_sym), tables.amplitude
    weighted = (z * np.sqrt(power / (1 + power))[:, :, None, :, None]).reshape(
        *z.shape[:2], -1, len(times)
    )
    covariance = (weighted.mT @ weighted.conj()).astype(complex)

    products = covariance * amplitude[..., None] * amplitude[:, None]
    fits = (tables.ramps * (products @ tables.ramps.conj())).real.sum(2)
    shift = tables.shifts[(fits + np.log(priors.offset(tables.shifts))).argmax(2)]
    lags = 2 * np.pi * (times[:, None] - times)
    for _ in range(2):  # Newton's method.
        terms = products * np.exp(-1j * shift[..., None, None] * lags)
        sharpness = np.maximum((terms.real * lags**2).sum((2, 3)), 0) + priors.offset(0.0) ** 2
        step = tables.shifts[1] - tables.shifts[0]
        shift = shift + np.clip((terms.imag * lags).sum((2, 3)) / sharpness, -step, step)
    ramp = np.exp(2j * np.pi * shift[..., None] * times)
    fitted = np.log(priors.offset(shift) * np.sqrt(2 * np.pi / sharpness))
    rows = np.count_nonzero(amplitude, 1)
    values = [np.ones_like(ramp), ramp]
    belief = [np.zeros_like(shift), np.where(rows > 1, _OFFSET + np.minimum(fitted, 0), -np.inf)]
    beyond = np.maximum(np.abs(every - (times[0] + times[-1]) / 2) - np.ptp(times) / 2, 0)
    doubt = np.square(2 * np.pi * beyond) / sharpness[..., None]
    if len(times) < 3:
        return _Factors(
            np.stack(values, 2, dtype=np.complex64), np.stack(belief, 2), shift * 0, shift, doubt
        )

    strengths, vectors = np.linalg.eigh(covariance)
    own = vectors[..., -1] * ramp.conj() / np.where(amplitude, amplitude, np.inf)
    own *= np.exp(-1j * np.angle(own.sum(2, keepdims=True)))
    phases = np.exp(1j * np.angle(own))
    blur = rows / (2 * strengths[..., -1] + 1e-9)  # The variance of one symbol's phase or gain.
    wander = (np.square(np.angle(own)) * amplitude**2).sum(2)
    swing = (np.square(np.abs(own) - 1) * amplitude**2).sum(2)
    cost = [(rows - 1) / 2 * (np.log(np.maximum(v / blur, 1)) + 1) - QUIRK for v in (wander, swing)]
    values += [phases * ramp, own * ramp]
    belief += [np.where(rows > 2, -c, -np.inf) for c in (cost[0], cost[0] + cost[1])]
    gain = strengths[..., -1]
    return _Factors(
        np.stack(values, 2, dtype=np.complex64), np.stack(belief, 2), gain, shift, doubt
    )
