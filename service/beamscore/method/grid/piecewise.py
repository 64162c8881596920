"""Grids through the pipeline and the checks piece by piece, and the pieces' answers as one."""

import numpy as np

from beamscore.method.checks.findings import Finding
from beamscore.method.checks.grid import Checked, check
from beamscore.method.grid import refill, residual
from beamscore.method.grid.back import Wanted
from beamscore.method.grid.decorrelate import Told
from beamscore.method.grid.denoise.correct import PriorModel
from beamscore.method.grid.layout.pieces import Layout, Piece
from beamscore.method.ndarrays import Complex, Flags, squared

_DOUBTFUL = Finding.NOISE_UNCERTAIN | Finding.PILOTS_MISFIT
_PRESENT = 0.4  # The least share of its power at which a neighbour's interferer is here too.


def run(
    model: PriorModel,
    y: Complex,
    layout: Layout,
    told: Told,
    delta: int | None,
    wanted: Wanted,
    h: Complex,
) -> tuple[Checked, Flags]:
    """As `pipeline.run`. The largest piece that shows the noise or an interferer speaks for all.

    The flags are for grids that move in more modes than were kept.
    """
    cramped = np.zeros(len(y), bool)

    def estimate(piece: Piece, known: Told, out: Complex) -> Checked:
        if piece.pattern.steady and piece.tracking is not None and known.doppler is None:
            known = known._replace(doppler=0.0)  # The tracking pilots show any motion.
        found = refill.run(model, y, piece, known, delta, wanted, out)
        checked, motion = check(y, piece, told, found), found.seen.motion
        if motion.shares.shape[2] < (moments := len(piece.pattern.moments.times)):
            # What they leave out is more than the noise that one more would let in.
            cramped[(1 - motion.shares.sum(2).min(1)) * found.seen.snr > 1 / moments] = True
        if np.count_nonzero(checked.at_pilots):
            residual.keep(y, layout, piece.ports, checked.at_pilots, wanted, out)
        return checked

    if len(pieces := layout.pieces) == 1:
        return estimate(pieces[0], told, h), cramped
    err_var, done = np.empty((len(h), *h.shape[2:])), list[Checked]()
    for piece in pieces:
        part = np.empty((*h.shape[:2], len(piece.ports), *h.shape[3:]), h.dtype)
        checked = estimate(piece, _learned(told, done, y, piece), part)
        for place, where in enumerate(piece.nearest[:, wanted.subcarriers]):
            np.copyto(h[:, :, piece.ports[place]], part[:, :, place], where=where)
            np.copyto(err_var[:, piece.ports[place]], checked.err_var[:, place], where=where)
        done.append(checked._replace(err_var=checked.snr))
    sizes = [piece.pattern.elements for piece in pieces]
    return joined(done, sizes)._replace(err_var=err_var), cramped


def joined(done: list[Checked], sizes: list[int] | None) -> Checked:
    """The checks on parts of the same grids. The figures go with the warnings, if there are any."""
    every = Checked(*map(np.stack, zip(*done, strict=True)))
    lead, grids = (every.findings != 0).argmax(0), np.arange(len(done[0].snr))
    return Checked(*(field[lead, grids] for field in every))._replace(
        snr=np.average(every.snr, 0, sizes),
        findings=np.bitwise_or.reduce(every.findings),
        antennas=np.logical_or.reduce(every.antennas),
    )


def _learned(told: Told, done: list[Checked], y: Complex, piece: Piece) -> Told:
    noise, noisy = told.noise, list(told.noisy)
    own = y if piece.elements is None else piece.elements.of(y)
    for wider in done:
        noise = np.where(
            np.isnan(noise) & (wider.findings & _DOUBTFUL == 0), wider.noise_var, noise
        )
        for i, nearby in enumerate(wider.noisy):
            if nearby is not None and noisy[i] is None:
                along = squared(nearby.along(own[i])).sum((1, 2)) / piece.pattern.elements
                here = nearby.only(list(along > _PRESENT * nearby.strength * nearby.floor))
                noisy[i] = here if here.strength.size else None
    return told._replace(noise=noise, noisy=noisy)
