"""The noise that a grid shows, and whether the caller's figure stands beside it.

No profile has the very shape of a channel. With many looks, one that takes a faint echo for noise
can be likelier than one that covers it. But whatever an explanation leaves, and whatever an empty
delay holds, is at least the noise, so the least of them all bounds it.
"""

from typing import NamedTuple

import numpy as np

from beamscore.method.checks.findings import TOLERATED
from beamscore.method.grid.explain import survey
from beamscore.method.grid.explain.likelihood import Fit
from beamscore.method.grid.explain.priors import FAINTEST, WRONG_NOISE
from beamscore.method.grid.explain.survey import Survey
from beamscore.method.ndarrays import Flags, Integer, Real

_FILLED = 0.05  # The share of a tile's directions that hold noise alone, if there are next to none.


class Shown(NamedTuple):
    """Each field is [grids]."""

    variance: Real
    bounded: Flags  # Whether that is a bound, which the likeliest explanations exceed.
    most: Real  # That it could be.
    even: Real  # Likewise, more or less, if every antenna has noise of its own.
    doubt: Real  # The deviation of its logarithm.

    def overrules(self, given: Real, odds: Real) -> Flags:
        """`odds` are the log-odds of any noise against the given one."""
        higher = (odds + WRONG_NOISE > 0) & (self.even > TOLERATED**0.7 * given)
        higher &= self.variance > TOLERATED * np.maximum(given, FAINTEST)
        lower = np.maximum(self.variance * TOLERATED, self.most * TOLERATED**0.5) < given
        either: Flags = higher | lower
        return either


def shown(fit: Fit, drawn: tuple[Integer, ...], surveyed: Survey, smooth: Flags) -> Shown:
    """For explanations drawn with the noise unknown. `smooth` is where they have structure."""
    likeliest, doubt, spare = _of_draws(fit, drawn)
    bound, most = _least_left(fit)
    quiet, at_most = surveyed.bound(independent=False)
    bound, most = np.where(at_most < most, quiet, bound), np.minimum(at_most, most)
    # A channel that fills the tiles' window leaves the noise to the gaps that the whole band shows.
    quiet, at_most = surveyed.bound(independent=True)
    filled = (spare < _FILLED) & smooth & np.isfinite(quiet)
    variance = np.where(filled, quiet, np.where(most < likeliest, bound, likeliest))
    return Shown(variance, filled | (most < likeliest), most, np.sqrt(quiet * at_most), doubt)


def _of_draws(fit: Fit, drawn: tuple[Integer, ...]) -> tuple[Real, Real, Real]:
    """From the directions that hold little of the channel, with its doubt and their share."""
    profile, timing, snr = drawn
    own = np.arange(len(profile))[:, None], profile, timing
    left, freedom = fit.total[..., 0, 0], np.full(profile.shape, float(fit.samples))
    for looks, bank, energies in zip(fit.looks, fit.banks, fit.energies, strict=True):
        noisy = 1 - bank.gains[profile, :, snr]
        left = left - np.vecdot(energies[own], 1 - noisy**3)
        freedom -= looks.number * (1 - noisy**2).sum(2)
    noise = (np.maximum(left, 0) + fit.left[*own, snr] / fit.samples) / (freedom + 1)
    doubt = np.sqrt(np.log(noise).var(1) + np.mean(1 / (freedom + 1), 1))
    return noise.mean(1), doubt, freedom.mean(1) / fit.samples


def _least_left(fit: Fit) -> tuple[Real, Real]:
    """The least noise that any explanation leaves, and the most that it could really be."""
    kept = sum(looks.number * bank.kept for looks, bank in zip(fit.looks, fit.banks, strict=True))
    freedom = np.maximum(fit.samples - kept, 0.1)
    margin = survey.margin(freedom * fit.share)
    each = (fit.left * (margin / freedom)).reshape(len(fit.left), -1)
    best = each.argmin(1)
    profile, _, snr = np.unravel_index(best, fit.left.shape[1:])
    most = each[np.arange(len(best)), best]
    return most * margin[profile, 0, snr] ** (survey.LUCK - 1), most
