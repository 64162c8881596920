"""From smooth explanations to the likeliest quirks, and the posterior under them."""

from beamscore.method import interference
from beamscore.method.grid import batches
from beamscore.method.grid.explain import directions
from beamscore.method.grid.explain.adopt import may_hide_quirks, with_a_quirk
from beamscore.method.grid.explain.quirks import Quirks
from beamscore.method.grid.explain.state import (
    Explained,
    Known,
    State,
    under,
    unrotated,
    weighed_again,
)
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.grid.layout.tiles import Tiling
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import Complex
from beamscore.method.stopwatch import stage

_ROUNDS = 6  # Each adds one kind of quirk.


@stage("noise")
def explain(y: Complex, pattern: Pattern, known: Known) -> Explained:
    """For y [grids, antennas, rows, positions], of unit power at the pilots."""
    plain = Quirks(known.jumps or ())
    found, first = under(y, pattern, plain, known, None)
    figures = [field.tolist() for field in (first.best, *first.evenness)]
    each = zip(known.noisy, may_hide_quirks(found, pattern), *figures, strict=True)
    for i, (noisy, hiding, best, *evenness) in enumerate(each):
        if best > 0 or noisy or hiding or interference.stands_out(y.shape[1], *evenness):
            one = slice(i, i + 1)
            state = State(y[one], plain, batches.take(found, one), batches.take(first, one))
            fit = None if known.fit is None else known.fit[one]
            own = known._replace(noise=known.noise[one], noisy=[noisy], fit=fit)
            batches.put(found, one, _search(state, pattern, own).found)
    return found


def _search(state: State, pattern: Pattern, known: Known) -> State:
    """Add the likeliest quirk and weigh again, until none makes y likelier."""
    if known.noisy[0] is not None:
        state = _whitened(state, known.noisy[0], pattern, known)
    for _ in range(_ROUNDS):
        if likelier := with_a_quirk(state, pattern, known):
            state = likelier
            continue
        y, tiling = unrotated(state.y, state.quirks)[0], pattern.variant(*state.quirks[:2])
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


def _proposed(y: Complex, found: Explained, tiling: Tiling) -> Interference | None:
    if found.weighed.draws.shapeless[0] > 0.5:  # As under an interferer that outshines the channel.
        return directions.propose(y, 0, tiling)
    residual, absorbed = found.posterior.residual[0], float(found.posterior.absorbed[0])
    noisy = directions.propose(residual, absorbed, tiling)
    return noisy and noisy.scaled(float(found.power[0]))


def _whitened(state: State, noisy: Interference, pattern: Pattern, known: Known) -> State:
    """The search then begins again, as the interference may have passed for other quirks."""
    y, tiling = unrotated(state.y, state.quirks)[0], pattern.variant(*state.quirks[:2])
    fit = None if known.fit is None else unrotated(known.fit, state.quirks)[0]
    if known.filling:
        white, lost = noisy.turn_down(y, fit), 0.0
    else:
        white, lost = directions.turn_down(noisy, y, fit, pattern, tiling)
    state.found.noisy[0], state.found.lost[0] = noisy, lost
    y, plain = unrotated(white[None], state.quirks, -1), Quirks(known.jumps or ())
    return weighed_again(state._replace(y=y, quirks=plain), pattern, known)
