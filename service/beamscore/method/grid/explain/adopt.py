"""The choice of one more quirk for a grid."""

from operator import attrgetter
from typing import NamedTuple

from beamscore.method.grid.explain import odds, posterior, quirks
from beamscore.method.grid.explain.odds import Odds
from beamscore.method.grid.explain.quirks import Quirks
from beamscore.method.grid.explain.state import Explained, Known, State, unrotated, weighed_again
from beamscore.method.grid.explain.weigh import outlined
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling


class _Tried(NamedTuple):
    odds: float  # Their logarithm, against the state that it came from.
    state: State


def with_a_quirk(state: State, pattern: Pattern, known: Known) -> State | None:
    """The likeliest that y points to, or that is guessed, if its odds are better than even."""

    def under(own: Quirks) -> State:
        return weighed_again(state._replace(quirks=own), pattern, known)

    def against(other: State, tried: State) -> _Tried:
        gain = tried.likelihood(pattern) - other.likelihood(pattern)
        belief = tried.quirks.belief(pattern) - state.quirks.belief(pattern)
        return _Tried(gain * _independence(tried.found, pattern) + belief, tried)

    best, key = _Tried(0, state), attrgetter("odds")
    for each in _pointed_to(state, pattern, known):
        best = max([best, *(against(state, under(own)) for own in each)], key=key)
        if best.odds and best.state.odds.best[0] <= 0 and not _is_long(best.state, pattern):
            return best.state  # It leaves nothing to explain.
    long = _is_long(state, pattern)
    for own in quirks.guessed(state.quirks, pattern, long) if known.jumps is None else ():
        tried = against(state, under(own))
        # A first cut frees the profiles from what the whole band shows. Most of the gain must
        # come from cutting in these very places.
        first = tried.odds > best.odds and long and not state.quirks.jumps
        if first and against(under(quirks.misplaced(own)), tried.state).odds < tried.odds / 2:
            break
        best = max(best, tried, key=key)
        if _is_long(tried.state, pattern):
            break  # Wider bundles will not shorten it.
    return best.state if best.odds else None


def _is_long(state: State, pattern: Pattern) -> bool:
    return fills_window(state.found, pattern)[0]


def _pointed_to(state: State, pattern: Pattern, known: Known) -> list[list[Quirks]]:
    """Rotations, which need no new tables. Then bundles, whose tables grids share, and the rest."""
    now, long = state.quirks, _is_long(state, pattern)
    given = pattern, pattern.variant(now.jumps, now.spurs)
    hidden = _in_outline(state, *given, known) if long else state.odds
    turns, bundles, jumps = quirks.with_rotations(now, state.odds, *given), [], []
    # With no structure, y may jump anywhere.
    if state.found.weighed.draws.unstructured[0] < 0.5:
        bundles = quirks.with_bundles(now, state.odds, *given)
        jumps = quirks.with_jumps(now, state.odds, *given)
    if long and not turns + bundles + jumps:
        turns = quirks.with_rotations(now, hidden, *given)
    return [turns, bundles, quirks.with_spurs(now, hidden, pattern) + jumps]


def _independence(found: Explained, pattern: Pattern) -> float:
    """The share of one grid's looks that are independent, as its likelihood takes them all to be.

    What a channel does by chance, it does alike on neighbouring antennas, and in the next packet.
    """
    h = found.posterior.h[0]
    modes = odds.independence(h[0].swapaxes(0, 1)) * h.shape[2]
    return odds.independence(h) * min(modes / float(found.weighed.modes(pattern)[0]), 1)


def fills_window(found: Explained, pattern: Pattern) -> list[bool]:
    """Whether each grid's explanations fill most of the window, as a spur or a jump does."""
    return [2 * length > pattern.window for length in found.weighed.draws.length.tolist()]


def _in_outline(state: State, pattern: Pattern, tiling: Tiling, known: Known) -> Odds:
    """A channel that fills the window takes quirks in. A shorter one at a low SNR leaves them."""
    y = unrotated(state.y * float(state.found.power[0]) ** -0.5, state.quirks)
    weighed = outlined(state.found.weighed, pattern, tiling)
    found = posterior.mean(y, pattern, tiling, weighed)
    return odds.weigh(y, found, pattern, tiling, weighed, known.jumps is not None)
