"""The method, on a batch of grids: decorrelate → k̂ → beamspace → denoise → back."""

from typing import NamedTuple

from beamscore.method.grid import batches
from beamscore.method.grid.back import Wanted, Written, back
from beamscore.method.grid.decorrelate import Seen, Told, decorrelate
from beamscore.method.grid.denoise.beamspace import to_beams
from beamscore.method.grid.denoise.correct import PriorModel, look_up
from beamscore.method.grid.denoise.passes import denoise
from beamscore.method.grid.layout.pieces import Piece
from beamscore.method.grid.time import offset
from beamscore.method.grid.time.offset import Turn
from beamscore.method.ndarrays import Complex, Integer


class Estimate(NamedTuple):
    """All that was found on the way to h, for the checks."""

    k_hat: Integer
    turn: Turn
    seen: Seen
    written: Written


def run(
    model: PriorModel,
    y: Complex,
    piece: Piece,
    told: Told,
    delta: int | None,
    wanted: Wanted,
    h: Complex,
) -> Estimate:
    """Write to `h` one piece's channel, from y [grids, n_rx, rows, band]. See docs/method.md."""
    turn, own, tones = offset.undo(y, piece)
    seen = decorrelate(own, piece.pattern, told)  # 1
    k_hat = look_up(model, seen)  # 2
    shapes = to_beams(seen, piece.pattern)  # 3
    found = (denoise(model, beams, seen, piece.pattern, k_hat, delta) for beams in shapes)  # 4
    written = [back(each, seen, piece, turn, tones, wanted, h) for each in found]  # 5
    return Estimate(k_hat, turn, seen, batches.join(written, [beams.some for beams in shapes]))
