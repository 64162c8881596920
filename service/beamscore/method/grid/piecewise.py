"""A grid through the pipeline piece by piece, and the pieces' estimates as one."""

from functools import reduce
from operator import or_

import numpy as np

from beamscore.method.findings import Finding
from beamscore.method.grid import offset, pipeline
from beamscore.method.grid.allocations import Piece
from beamscore.method.grid.interpolate import Wanted
from beamscore.method.grid.pipeline import Estimate
from beamscore.method.grid.posterior import PriorModel
from beamscore.method.grid.tracking import Tracked
from beamscore.method.interference import Interference
from beamscore.method.ndarrays import Complex, Real

_DOUBTFUL = Finding.NOISE_UNCERTAIN | Finding.PILOTS_MISFIT
_OF_THE_GIVEN = Finding.NOISE_HIGHER | Finding.NOISE_LOWER | Finding.SNR_IMPLAUSIBLE


def run(
    model: PriorModel,
    y: Complex,
    pieces: list[Piece],
    given: float | Real | None,
    delta: int | None,
    wanted: Wanted,
    h: Complex,
) -> Estimate:
    """As `pipeline.run`. If no noise is given, the largest piece that shows it speaks for all.

    A piece too narrow to show an interferer learns its direction from a wider one.
    """
    if len(pieces) == 1:
        return _run(model, y, pieces[0], given, delta, wanted, h, None)
    err_var, nearby = np.empty(h.shape[1:]), None

    def estimate(piece: Piece, noise: float | Real | None) -> Estimate:
        nonlocal nearby
        ports = piece.ports
        part = np.empty((len(h), len(ports), *h.shape[2:]), h.dtype)
        found = _run(model, y, piece, noise, delta, wanted, part, nearby)
        nearby = nearby or found.interference
        errors = np.broadcast_to(found.err_var, part.shape[1:])
        for place, where in enumerate(piece.nearest[:, :: wanted.subcarriers.step]):
            np.copyto(h[:, ports[place]], part[:, place], where=where)
            np.copyto(err_var[ports[place]], errors[place], where=where)
        return found._replace(err_var=err_var)

    def borrowing(piece: Piece, lender: Estimate) -> Estimate:
        found = estimate(piece, float(lender.noise_var))
        return found._replace(findings=found.findings & ~_OF_THE_GIVEN)

    estimates: list[Estimate] = []
    for piece in pieces:
        found = estimate(piece, given)
        if given is None and not found.findings & _DOUBTFUL:
            estimates = [found if other is piece else borrowing(other, found) for other in pieces]
            break
        estimates.append(found)
    # The figures go with the warnings, if there are any.
    return max(estimates, key=lambda found: bool(found.findings))._replace(
        snr=float(np.average([e.snr for e in estimates], 0, [p.pattern.elements for p in pieces])),
        findings=reduce(or_, (found.findings for found in estimates)),
        antennas=np.unique(np.concatenate([found.antennas for found in estimates])),
    )


def _run(
    model: PriorModel,
    y: Complex,
    piece: Piece,
    given: float | Real | None,
    delta: int | None,
    wanted: Wanted,
    h: Complex,
    nearby: Interference | None,
) -> Estimate:
    tracked = piece.tracking and Tracked(piece.tracking[0], piece.tracking[1].of(y))
    own = y if piece.elements is None else piece.elements.of(y)
    turn = offset.NONE if piece.repeats is None else offset.find(y, piece.repeats)
    return pipeline.run(model, own, piece.pattern, given, delta, wanted, h, tracked, turn, nearby)
