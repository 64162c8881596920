"""A grid whose noise is white, and the way from its estimate to that of the grid as it came."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beamscore.method import interference
from beamscore.method.findings import Finding
from beamscore.method.grid import interferers
from beamscore.method.grid import noise as noise_level
from beamscore.method.grid.decorrelate import Decorrelated, decorrelate
from beamscore.method.grid.detection import has_channel
from beamscore.method.grid.noise import Noise
from beamscore.method.grid.pattern import Pattern
from beamscore.method.grid.posterior import Posterior
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import Complex, Integer, Real

_ROUNDS = (1.0, 0.4, 0.15)  # Of filling in what was turned down: how much is still missing.
_PEAK = 30.0  # Power at the strong delays, where the filling matters, over its mean.

# The posterior of a grid, from its spectrum and a noise variance.
Denoise = Callable[[Complex, Decorrelated, float], Posterior]


class White(NamedTuple):
    y: Complex  # As it came.
    pattern: Pattern
    turned_down: Complex
    seen: Decorrelated  # Of `turned_down`, like the next two.
    power: float
    noise: Noise
    interference: Interference | None
    known: bool = False  # From more samples than y has.

    @property
    def antennas(self) -> Integer:
        return np.zeros(0, int) if self.interference is None else self.interference.antennas

    @property
    def mean_noise(self) -> float:
        """Over the antennas, with the interference."""
        noisy, variance = self.interference, self.noise.variance
        return variance if noisy is None else max(noisy.mean_variance, variance)

    def estimate(self, denoise: Denoise) -> tuple[Posterior, float]:
        """The posterior, and the power per entry that it leaves beyond the noise."""
        noisy, pattern, y, seen, noise = (
            self.interference,
            self.pattern,
            self.turned_down,
            self.seen,
            self.noise.variance,
        )
        if noisy is None:
            found, entries = denoise(y, seen, noise), len(y) * pattern.elements
            return found, noise_level.unexplained(
                found, float(np.vdot(y, y).real), entries, self.noise
            )
        # What is missing spreads over all beams like noise, and is best taken for it at first.
        missing = _PEAK * len(noisy.strength) / len(y) * max(self.power - noise, 0)
        for share in _ROUNDS:
            found = denoise(y, seen, noise + share * missing)
            fit = pattern.to_pilots(found.x, found.delays)
            if not self.known:
                noisy = noisy.refined((self.y - fit)[:, self.y.any(0)])
            y = noisy.turn_down(self.y, fit)
            seen = decorrelate(y, pattern)
        found = denoise(y, seen, noise)
        # What is left along the noisy directions is a small grid of its own.
        deviation = np.sqrt(noisy.strength, dtype=np.float32)
        left = noisy.along(self.y - pattern.to_pilots(found.x, found.delays))
        left /= deviation[:, None, None]
        seen = decorrelate(left, pattern)
        more = denoise(left, seen, noise)
        if not has_channel(seen, 1):
            more = more._replace(x=0 * more.x, error=0 * more.error)
        delays = np.union1d(found.delays, more.delays)
        x = np.zeros((*found.x.shape[:2], len(delays)), np.complex64)
        x[..., delays.searchsorted(found.delays)] = found.x
        x[..., delays.searchsorted(more.delays)] += noisy.spread(more.x, deviation)
        unseen = np.abs(found.covariance.diagonal())
        lost = np.minimum(np.outer(noisy.strength, more.error + 2 * noise), unseen / 2).sum(
            0
        ) / len(x)
        return found._replace(x=x, delays=delays, error=found.error + lost), 0.0


def whiten(
    y: Complex,
    seen: Decorrelated,
    pattern: Pattern,
    given: float | Real | None,
    nearby: Interference | None,
) -> White:
    """For y of unit power at the pilots. `given` is the noise variance, or each antenna's.

    `nearby` is what a wider piece of the same grid has shown.
    """
    noisy: Interference | None
    told, known = isinstance(given, np.ndarray), False
    if isinstance(given, np.ndarray):
        noisy = interference.of_antennas(given)
        variance: float | None = noisy.floor
    else:
        variance = None if given is None else float(given)
        borrowed = nearby and interferers.borrow(nearby, y, pattern)
        noisy, known = borrowed or interferers.find(y, seen, pattern, variance), bool(borrowed)
    if noisy is not None and len(noisy.strength):
        white = noisy.turn_down(y)
        clean = decorrelate(white, pattern)
        # Under wrong pilots the channel itself looks like interference, and nothing else is left.
        if (
            known
            or Finding.INTERFERENCE not in noisy.findings
            or has_channel(clean, 5 if pattern.window > interferers.NARROW else 3)
        ):
            noise = noise_level.assess(clean, pattern, variance)
            if not told:  # The given variance may well have counted the interference.
                findings = noisy.findings | noise.findings & ~Finding.NOISE_LOWER
                noise = noise._replace(findings=findings, observed=noisy.mean_variance)
            power = float(np.vdot(white, white).real) / len(y) / pattern.elements
            return White(y, pattern, white, clean, power, noise, noisy, known)
        noise = noise_level.assess(seen, pattern, variance)
        return White(y, pattern, y, seen, 1.0, noise.misfit(1 - noisy.floor), None)
    noise = noise_level.assess(seen, pattern, variance)
    if variance is None or Finding.NOISE_HIGHER in noise.findings:
        noise = noise_level.under_wrong_pilots(y, seen, noise)
    return White(y, pattern, y, seen, 1.0, noise, None)
