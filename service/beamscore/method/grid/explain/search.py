"""From smooth explanations to the likeliest quirks, and the posterior under them."""

from typing import NamedTuple

import numpy as np

from beamscore.method import interference
from beamscore.method.grid import batches
from beamscore.method.grid.explain import directions, odds, posterior, priors, quirks
from beamscore.method.grid.explain.odds import Odds
from beamscore.method.grid.explain.posterior import Posterior
from beamscore.method.grid.explain.quirks import Quirks
from beamscore.method.grid.explain.weigh import Weighed, outlined, weigh
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import Array, Complex, Flags, Real, squared
from beamscore.method.stopwatch import stage

_ROUNDS = 6  # Each adds one kind of quirk.


class Known(NamedTuple):
    """What is known of a batch beforehand."""

    noise: Real  # [grids], over the power of y, or NaN.
    noisy: list[Interference | None]  # Directions that are certain.
    jumps: tuple[int, ...] | None  # By position.
    fit: Complex | None = None  # Like y: an earlier estimate of it without noise.
    filling: bool = False  # Whether that alone stands in for the channel along noisy directions.


class Explained(NamedTuple):
    """Each field has a first axis of grids."""

    weighed: Weighed
    posterior: Posterior
    rotation: Complex  # [grids, positions]: a factor of the channel, which the posterior lacks.
    tiles: Real  # How many there are.
    jumps: Real
    noisy: Array  # Of `Interference` or None.
    directed: Flags  # Whether there were such directions, and no channel besides.
    lost: Real  # The power per pilot that they cost, in the units of y.
    power: Real  # Of y, once they are turned down.


class _State(NamedTuple):
    """Of the search on one grid."""

    y: Complex  # With its noise made white.
    quirks: Quirks
    found: Explained
    odds: Odds

    def likelihood(self, pattern: Pattern) -> float:
        """Its logarithm, against white noise of y's power. Spurs count as such noise."""
        entries: int = self.y.shape[1] * len(pattern.variant(*self.quirks[:2]).elements)
        return entries * float(self.found.posterior.likelihood[0] - np.log(self.found.power[0]))


@stage("noise")
def explain(y: Complex, pattern: Pattern, known: Known) -> Explained:
    """For y [grids, antennas, rows, positions], of unit power at the pilots."""
    plain = Quirks(known.jumps or ())
    found, first = _under(y, pattern, plain, known, None)
    figures = [field.tolist() for field in (first.best, *first.evenness)]
    each = zip(known.noisy, _white(found, pattern), *figures, strict=True)
    for i, (noisy, white, best, *evenness) in enumerate(each):
        if best > 0 or noisy or white or interference.stands_out(y.shape[1], *evenness):
            one = slice(i, i + 1)
            state = _State(y[one], plain, batches.take(found, one), batches.take(first, one))
            fit = None if known.fit is None else known.fit[one]
            own = known._replace(noise=known.noise[one], noisy=[noisy], fit=fit)
            batches.put(found, one, _search(state, pattern, own).found)
    return found


def _search(state: _State, pattern: Pattern, known: Known) -> _State:
    """Add the likeliest quirk and weigh again, until none makes y likelier."""
    if known.noisy[0] is not None:
        state = _whitened(state, known.noisy[0], pattern, known)
    for _ in range(_ROUNDS):
        tiling = pattern.variant(*state.quirks[:2])
        if likelier := _with_a_quirk(state, pattern, tiling, known):
            state = likelier
            continue
        y = _unrotated(state.y, state.quirks)[0]
        noisy = None if state.found.noisy[0] else _proposed(y, state.found, tiling)
        if not (
            noisy := noisy and directions.confirm(noisy, y, float(known.noise[0]), pattern, tiling)
        ):
            break
        if not directions.leave_a_channel(noisy, y, pattern, tiling):
            state.found.directed[0] = True
            break
        state = _whitened(state, noisy, pattern, known)
    return state


def _with_a_quirk(state: _State, pattern: Pattern, tiling: Tiling, known: Known) -> _State | None:
    """Of those whose odds are better than even, the one that gains most for each place it adds."""
    (white,), now = _white(state.found, pattern), state.quirks
    outlined_odds = _in_outline(state, pattern, tiling, known) if white else state.odds
    spurs = quirks.with_spurs(now, outlined_odds, pattern)
    steps = quirks.with_steps(now, state.odds, pattern, tiling)
    if white and not steps:
        steps = quirks.with_steps(now, outlined_odds, pattern, tiling)
    guessed = quirks.finer(now, pattern) if known.jumps is None else []
    # With the places that each adds, and those that nothing points to, which are quirks too.
    candidates = [
        *[(own, len(own.spurs) - len(now.spurs), 0) for own in spurs],
        *[(own, 1, 0) for own in steps],
        *[(own, 1, max(len(own.jumps) - len(now.jumps) - 1, 0)) for own in guessed],
    ]
    best, most = None, 0.0
    for own, places, unseen in candidates:
        tried = _weighed(state._replace(quirks=own), pattern, known)
        gain = tried.likelihood(pattern) - state.likelihood(pattern) + unseen * priors.QUIRK
        if gain > most * places and gain * _independence(tried.found, pattern) + priors.QUIRK > 0:
            best, most = tried, gain / max(places, 1)
    return best


def _independence(found: Explained, pattern: Pattern) -> float:
    """The share of one grid's looks that are independent, as its likelihood takes them all to be.

    What a channel does by chance, it does alike on neighbouring antennas, and in the next packet.
    """
    h = found.posterior.h[0]
    modes = odds.independence(h[0].swapaxes(0, 1)) * h.shape[2]
    return odds.independence(h) * min(modes / float(found.weighed.modes(pattern)[0]), 1)


def _white(found: Explained, pattern: Pattern) -> list[bool]:
    """Whether each grid's explanations fill most of the window, as a spur or a jump does."""
    return [2 * length > pattern.window for length in found.weighed.draws.length.tolist()]


def _in_outline(state: _State, pattern: Pattern, tiling: Tiling, known: Known) -> Odds:
    """A channel that fills the window takes quirks in. A shorter one at a low SNR leaves them."""
    y = _unrotated(state.y * float(state.found.power[0]) ** -0.5, state.quirks)
    weighed = outlined(state.found.weighed, pattern, tiling)
    found = posterior.mean(y, pattern, tiling, weighed)
    return odds.weigh(y, found, pattern, tiling, weighed, known.jumps is not None)


def _proposed(y: Complex, found: Explained, tiling: Tiling) -> Interference | None:
    if found.weighed.draws.shapeless[0] > 0.5:  # As under an interferer that outshines the channel.
        return directions.propose(y, 0, tiling)
    residual, absorbed = found.posterior.residual[0], float(found.posterior.absorbed[0])
    noisy = directions.propose(residual, absorbed, tiling)
    return noisy and noisy.scaled(float(found.power[0]))


def _whitened(state: _State, noisy: Interference, pattern: Pattern, known: Known) -> _State:
    """The search then begins again, as the interference may have passed for other quirks."""
    y, tiling = _unrotated(state.y, state.quirks)[0], pattern.variant(*state.quirks[:2])
    fit = None if known.fit is None else _unrotated(known.fit, state.quirks)[0]
    if known.filling:
        white, lost = noisy.turn_down(y, fit), 0.0
    else:
        white, lost = directions.turn_down(noisy, y, fit, pattern, tiling)
    state.found.noisy[0], state.found.lost[0] = noisy, lost
    y, plain = _unrotated(white[None], state.quirks, -1), Quirks(known.jumps or ())
    return _weighed(state._replace(y=y, quirks=plain), pattern, known)


def _weighed(state: _State, pattern: Pattern, known: Known) -> _State:
    """Under its quirks."""
    clean = np.delete(state.y, state.quirks.spurs, 3)
    power = max(float(squared(clean).sum()) / max(int(np.count_nonzero(clean)), 1), 1e-12)
    known, draws = known._replace(noise=known.noise / power), state.found.weighed.draws.snr.shape[1]
    found, own = _under(state.y * power**-0.5, pattern, state.quirks, known, draws)
    found.noisy[:], found.lost[:], found.power[:] = state.found.noisy, state.found.lost, power
    return state._replace(found=found, odds=own)


def _unrotated(y: Complex, adopted: Quirks, sign: int = 1) -> Complex:
    if adopted.rotation is None:
        return y
    turned: Complex = y * np.exp(-1j * sign * np.angle(adopted.rotation)).astype(np.complex64)
    return turned


def _under(
    y: Complex, pattern: Pattern, adopted: Quirks, known: Known, draws: int | None
) -> tuple[Explained, Odds]:
    tiling, y, count = pattern.variant(*adopted[:2]), _unrotated(y, adopted), len(y)
    weighed = weigh(y, pattern, tiling, known.noise, draws)
    found = posterior.mean(y, pattern, tiling, weighed)
    unturned = adopted.rotation is None
    rotation = np.ones((count, y.shape[3]), "F") if unturned else np.array([adopted.rotation])
    figures = tiling.number / tiling.strips, len(adopted.jumps), 0, 1
    tiles, jumps, lost, power = np.array([[figure] * count for figure in figures])
    directed = np.empty(count, object), np.zeros(count, bool)
    explained = Explained(weighed, found, rotation, tiles, jumps, *directed, lost, power)
    return explained, odds.weigh(y, found, pattern, tiling, weighed, known.jumps is not None)
