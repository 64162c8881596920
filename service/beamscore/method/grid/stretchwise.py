"""A frame's stretches of time one by one, and their answers faded into each other."""

import numpy as np

from beamscore.method.checks.grid import Checked
from beamscore.method.grid import batches, piecewise
from beamscore.method.grid.back import Wanted
from beamscore.method.grid.decorrelate import Told
from beamscore.method.grid.denoise.correct import PriorModel
from beamscore.method.grid.layout.stretches import Frame, Period
from beamscore.method.ndarrays import Complex, squared


def run(
    model: PriorModel,
    y: Complex,
    frame: Frame,
    told: Told,
    delta: int | None,
    wanted: Wanted,
    h: Complex,
) -> Checked:
    """As `piecewise.run`. Stretches with no wanted symbol are left out."""
    if len(frame.stretches) == 1:
        return _run(model, y, frame.stretches[0].period, told, delta, wanted, h)
    h[...] = 0
    err_var, done = np.zeros((len(h), *h.shape[2:]), h.real.dtype), list[Checked]()
    heard = np.zeros(h.shape[2:4], bool)
    for period, start, rows, band, ports, fade in frame.stretches:
        times = wanted.symbols - start
        places = np.flatnonzero((times >= 0) & (times < fade.shape[1]))
        if not len(places):
            continue
        part = np.empty((*h.shape[:2], len(ports), len(places), h.shape[4]), h.dtype)
        own, some = (
            np.ascontiguousarray(y[:, :, rows, band]),
            wanted._replace(symbols=times[places]),
        )
        checked = _run(model, own, period, told, delta, some, part)
        weights = fade[:, some.symbols, None].astype(err_var.dtype)
        part *= weights
        in_a_row = places[-1] - places[0] < len(places)  # A slice is added to in place.
        at = slice(places[0], places[-1] + 1) if in_a_row else places
        for place, port in enumerate(ports):
            h[:, :, port, at] += part[:, :, place]
            with np.errstate(over="ignore"):
                err_var[:, port, at] += checked.err_var[:, place] * weights[place]
        heard[ports[:, None], places] = True
        done.append(checked._replace(err_var=checked.snr))
    if not heard.all():  # Far from all its pilots a port's h is zero, and wrong by its power.
        power = squared(y).mean(1).sum((1, 2)) / squared(frame.pilots).sum()
        err_var[:, ~heard] = power[:, None, None]
    noise_var = np.mean([checked.noise_var for checked in done], 0)
    return piecewise.joined(done, None)._replace(err_var=err_var, noise_var=noise_var)


def _run(
    model: PriorModel,
    y: Complex,
    period: Period,
    told: Told,
    delta: int | None,
    wanted: Wanted,
    h: Complex,
) -> Checked:
    """One stretch. Grids that move too fast for its modes go again, in shorter ones."""
    checked, cramped = piecewise.run(model, y, period.layout, told, delta, wanted, h)
    if np.count_nonzero(cramped) and period.halved is not None:
        some = np.flatnonzero(cramped)
        told, part = (
            told._replace(noise=told.noise[some], noisy=[told.noisy[i] for i in some]),
            h[some],
        )
        batches.put(checked, some, run(model, y[some], period.halved, told, delta, wanted, part))
        h[some] = part
    return checked
