"""Grids with noisy directions, estimated again with the channel along them filled in.

Turning a direction down takes the channel's share of it too. An estimate is sparse in angle, so it
knows more than the directions that it was given.
"""

import numpy as np

from beamscore.method.grid import batches, pipeline
from beamscore.method.grid.back import Wanted
from beamscore.method.grid.decorrelate import Told
from beamscore.method.grid.denoise.correct import PriorModel
from beamscore.method.grid.layout.pieces import Piece
from beamscore.method.grid.pipeline import Estimate
from beamscore.method.ndarrays import Complex

_ROUNDS = 3


def run(
    model: PriorModel,
    y: Complex,
    piece: Piece,
    told: Told,
    delta: int | None,
    wanted: Wanted,
    h: Complex,
) -> Estimate:
    """As `pipeline.run`."""
    found, pattern = pipeline.run(model, y, piece, told, delta, wanted, h), piece.pattern
    explained = found.seen.explained
    for i, noisy in enumerate(explained.noisy.tolist()):
        if noisy is None:
            continue
        one, band = slice(i, i + 1), np.arange(pattern.band.start, pattern.band.stop)
        at_pilots = Wanted(pattern.symbols, band)
        noisy = noisy.scaled(found.seen.power[i] / explained.power[i])
        known = told._replace(noise=told.noise[one], noisy=[noisy])
        sent = pattern.pilots[..., pattern.margin : -pattern.margin] * pattern.unit
        turn = np.exp(-1j * found.turn.rate[i] * pattern.symbols)[:, None]
        own = y[one] if piece.elements is None else piece.elements.of(y[one])
        channel = np.empty((1, h.shape[1], *sent.shape), h.dtype)
        for _ in range(_ROUNDS):
            pipeline.run(
                model, y[one], piece, known._replace(filling=True), None, at_pilots, channel
            )
            fit = (channel * sent).sum(2)
            if told.noisy[i] is None:
                noisy = noisy.refined((own[0] - fit[0])[:, sent.any(0)])
            known = known._replace(noisy=[noisy], fit=fit * turn)
        batches.put(found, one, pipeline.run(model, y[one], piece, known, delta, wanted, h[one]))
    return found
