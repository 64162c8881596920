"""The choice of one more quirk for a grid."""

from operator import itemgetter

from beamscore.method.grid.explain import odds, posterior, quirks
from beamscore.method.grid.explain.odds import Odds
from beamscore.method.grid.explain.quirks import Quirks
from beamscore.method.grid.explain.state import Explained, Known, State, unrotated, weighed_again
from beamscore.method.grid.explain.weigh import outlined
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling

_SMEARED = 1.35  # The whole band's quietest delays over the noise, which chance stays under.
_SPREAD_OUT = 0.1  # Of the power of y.


def with_a_quirk(state: State, pattern: Pattern, known: Known) -> State | None:
    """The likeliest that y points to, or that is guessed, if its odds are better than even."""
    now, long = state.quirks, _may_hide(state, pattern)
    likelihood, belief = state.likelihood(pattern), now.belief(pattern)

    def weighed(own: Quirks) -> tuple[float, State]:
        tried = weighed_again(state._replace(quirks=own), pattern, known)
        gain = (tried.likelihood(pattern) - likelihood) * _independence(tried.found, pattern)
        return gain + (own.belief(pattern) - belief), tried

    most, best = 0.0, state
    for each in _pointed_to(state, pattern, known, long):
        most, best = max([(most, best), *map(weighed, each)], key=itemgetter(0))
        if most and best.odds.best[0] <= 0 and not _may_hide(best, pattern):
            return best  # It leaves nothing to explain.
    guessed = quirks.guessed(now, pattern, long) if known.jumps is None else []
    for gain, tried in map(weighed, guessed):
        if _may_hide(tried, pattern):
            break  # The channel is long after all, and wider bundles will not shorten it.
        if gain > most and (now.jumps or now.spurs or now.turns or _smears(tried, state)):
            most, best = gain, tried
    return best if most else None


def _smears(bundled: State, smooth: State) -> bool:
    """Whether the band's quietest delays hold what bundles would spread there.

    A cut frees the profiles from what the band shows, so it can gain on two sharp paths as well.
    """
    noise = float(bundled.found.weighed.observed[0])
    return bool(smooth.found.weighed.quietest[0] > noise + min(noise, _SPREAD_OUT))


def _may_hide(state: State, pattern: Pattern) -> bool:
    return may_hide_quirks(state.found, pattern)[0]


def _pointed_to(state: State, pattern: Pattern, known: Known, long: bool) -> list[list[Quirks]]:
    """Rotations, which need no new tables. Then bundles, whose tables grids share, and the rest."""
    now = state.quirks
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


def may_hide_quirks(found: Explained, pattern: Pattern) -> list[bool]:
    """Whether each is as a spur or a jump makes it: long with no empty delays, or shapeless."""
    weighed = found.weighed
    fields = weighed.draws.length.tolist(), weighed.quietest.tolist(), weighed.observed.tolist()
    return [
        length > pattern.window * (0.5 if quietest > _SMEARED * noise else 0.99)
        for length, quietest, noise in zip(*fields, strict=True)
    ]


def _in_outline(state: State, pattern: Pattern, tiling: Tiling, known: Known) -> Odds:
    """A channel that fills the window takes quirks in. A shorter one at a low SNR leaves them."""
    y = unrotated(state.y * float(state.found.power[0]) ** -0.5, state.quirks)
    weighed = outlined(state.found.weighed, pattern, tiling)
    found = posterior.mean(y, pattern, tiling, weighed)
    return odds.weigh(y, found, pattern, tiling, weighed, known.jumps is not None)
