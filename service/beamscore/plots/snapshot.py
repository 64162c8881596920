"""The panels of a snapshot: its beamspace before and after."""

import numpy as np
from matplotlib.figure import SubFigure

from beamscore.method.ndarrays import Complex, Real
from beamscore.plots.style import HEAT, MEASURED, OURS, TRUE, decibels, key, power
from beamscore.result import Result, SnapshotExcerpt

HEIGHT = 3.3
_ENDS = "receive beam (cycles per antenna)", "transmit beam (cycles per antenna)"


def draw(canvas: SubFigure, result: Result, given: SnapshotExcerpt, truth: Complex | None) -> None:
    first = (0,) * np.ndim(result.k_hat)
    inverse = np.linalg.pinv(given.pilots)
    channels = {"least squares": given.y @ inverse, "beamscore": result.h[first], "true": truth}
    beams = {name: _beams(h) for name, h in channels.items() if h is not None}
    floor = float(decibels(np.asarray(result.noise_var)[first] * power(inverse).sum(0).mean()))
    top = max(floor, *(levels.max() for levels in beams.values()))
    limits = max(floor - 20, top - 70), top
    (_lines if 1 in result.h.shape[-2:] else _maps)(canvas, beams, limits, floor)


def _beams(h: Complex) -> Real:
    return decibels(power(np.fft.fftshift(np.fft.fft2(h, norm="ortho"))))


def _directions(antennas: int) -> Real:
    return np.fft.fftshift(np.fft.fftfreq(antennas))


def _maps(
    canvas: SubFigure, beams: dict[str, Real], limits: tuple[float, float], floor: float
) -> None:
    row = canvas.subplots(1, len(beams), sharey=True, squeeze=False)[0]
    for axes, (name, levels) in zip(row, beams.items(), strict=True):
        across, up = map(_directions, levels.shape)
        mesh = axes.pcolormesh(across, up, levels.T, cmap=HEAT, vmin=limits[0], vmax=limits[1])
        axes.set(title=f"Beamspace: {name}", xlabel=_ENDS[0])
    row[0].set_ylabel(_ENDS[1])
    bar = canvas.colorbar(mesh, ax=row, label="power (dB); line: floor by noise_var")
    bar.ax.axhline(floor, color="white", lw=2)


def _lines(
    canvas: SubFigure, beams: dict[str, Real], limits: tuple[float, float], floor: float
) -> None:
    axes = canvas.subplots()
    for (name, levels), colour in zip(beams.items(), (MEASURED, OURS, TRUE), strict=False):
        axes.plot(_directions(levels.size), levels.ravel(), ".-", color=colour, label=name)
    axes.axhline(floor, color="grey", ls="--", label="floor by noise_var")
    axes.set(title="Beamspace", xlabel=_ENDS[levels.shape[1] > 1], ylabel="power (dB)")
    axes.set_ylim(limits[0], limits[1] + 5)
    key(axes)
