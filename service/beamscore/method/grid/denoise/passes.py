"""The network's correction, repeated where paths crowd the window so that tiles mix ports."""

from beamscore.method.grid import batches
from beamscore.method.grid.decorrelate import Seen, again
from beamscore.method.grid.denoise.beamspace import Beams, to_beams
from beamscore.method.grid.denoise.blend import Found, blended
from beamscore.method.grid.denoise.correct import PriorModel, correct
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.ndarrays import Integer

_PASSES = 2  # After the first.


def denoise(
    model: PriorModel, beams: Beams, seen: Seen, pattern: Pattern, k_hat: Integer, delta: int | None
) -> Found:
    """`seen` and `k_hat` are the whole batch's."""
    found = correct(model, beams, seen, pattern, k_hat, delta)
    for i in seen.explained.weighed.crowded.take(beams.some).nonzero()[0].tolist():
        one, grid = slice(i, i + 1), beams.some[i : i + 1]
        first = batches.one(seen, grid[0])
        for _ in range(_PASSES):
            parted = again(first, blended(batches.take(found, one), first, pattern), pattern)
            (own,) = to_beams(parted, pattern)
            better = correct(model, own, parted, pattern, k_hat[grid], delta)
            batches.put(found, one, better._replace(some=grid))
    return found
