"""The choice of one more quirk for a grid."""

from beamscore.method.grid.explain import odds, posterior, priors, quirks
from beamscore.method.grid.explain.odds import Odds
from beamscore.method.grid.explain.state import Explained, Known, State, unrotated, weighed_again
from beamscore.method.grid.explain.weigh import outlined
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling


def with_a_quirk(state: State, pattern: Pattern, known: Known) -> State | None:
    """Of those whose odds are better than even, the one that gains most for each place it adds."""
    best, most, enough, before = None, 0.0, False, state.likelihood(pattern)
    for quirk, places, unseen, costly in _candidates(state, pattern, known):
        if (costly or unseen) and enough:
            break
        tried = weighed_again(state._replace(quirks=quirk), pattern, known)
        (filled,) = fills_window(tried.found, pattern)
        if unseen and filled:
            continue  # The channel is long after all.
        gain = tried.likelihood(pattern) - before
        doubt = -priors.QUIRK * (1 + unseen)
        if gain > most * places and gain * _independence(tried.found, pattern) > doubt:
            best, most = tried, gain / places
            # One that y points to, and that leaves nothing to explain.
            enough = not (unseen or tried.odds.best[0] > 0 or filled)
    return best


def _candidates(state: State, pattern: Pattern, known: Known) -> list[quirks.Candidate]:
    """The cheap ones first, and those that nothing points to last."""
    now, (filled,) = state.quirks, fills_window(state.found, pattern)
    tiling = pattern.variant(now.jumps, now.spurs)
    hidden = _in_outline(state, pattern, tiling, known) if filled else state.odds
    # With no structure, y may jump anywhere, and each place would cost tables of its own.
    structured = bool(state.found.weighed.draws.unstructured[0] < 0.5)
    steps = quirks.with_steps(now, state.odds, pattern, tiling, structured)
    if filled and not steps:
        steps = quirks.with_steps(now, hidden, pattern, tiling, False)
    guessed = quirks.finer(now, pattern, not structured) if known.jumps is None else []
    shown = quirks.with_spurs(now, hidden, pattern) + steps
    return sorted(shown, key=lambda candidate: candidate.costly) + guessed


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
