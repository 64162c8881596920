"""The panels of a grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from beamscore.errors import InputError
from beamscore.method.ndarrays import TINY, Complex, Integer, Real
from beamscore.plots.delays import noise_floor, profile, without_gaps
from beamscore.plots.despread import Points, despread
from beamscore.plots.style import HEAT, MEASURED, OURS, TRUE, decibels, key, power
from beamscore.request.messages import quote
from beamscore.result import GridExcerpt, Result

HEIGHT = 6.6
_MOST_DELAYS = 2048


class _Curve(NamedTuple):
    """One port on one symbol."""

    h: Complex  # [n_rx, tones]
    tones: Integer
    err_var: Real
    truth: Complex | None


def draw(
    canvas: SubFigure,
    result: Result,
    given: GridExcerpt,
    antenna: int,
    port: int,
    truth: Complex | None,
) -> None:
    first = (0,) * np.ndim(result.k_hat)
    h, err_var = result.h[first], np.asarray(result.err_var)[first]
    _check("antenna", antenna, h.shape[0])
    _check("port", port, h.shape[1])
    tones = np.asarray(given.tones)
    counts = np.count_nonzero(given.pilots[port], axis=1)
    row = int(np.argmax(counts * (1 + np.isin(given.pilot_symbols, given.symbols))))
    points = despread(given.y, given.pilots[..., given.band], tones[given.band], port, row)
    symbol = given.pilot_symbols[row]
    shown = int(np.argmin(np.abs(given.symbols - symbol)))
    true = None if truth is None else truth[:, port, shown]
    curve = _Curve(h[:, port, shown], tones[given.subcarriers], err_var[0, port, shown], true)

    which, when = f"antenna {antenna}, port {port}", f"symbol {given.symbols[shown]}"
    if given.symbols[shown] != symbol:
        when += f" (points from {symbol})"
    panels = canvas.subplot_mosaic([["map", "magnitude"], ["delay", "phase"]])
    panels["map"].set_title(f"Estimated magnitude: {which}")
    _map(panels["map"], h[antenna, port], given.symbols, curve.tones)
    panels["magnitude"].set_title(f"Magnitude on {when}")
    _magnitude(panels["magnitude"], points, curve, antenna)
    panels["phase"].set_title(f"Phase on {when}")
    panels["phase"].sharex(panels["magnitude"])
    _phase(panels["phase"], points, curve, antenna)
    panels["delay"].set_title(f"Delay profile: all antennas, port {port}")
    _delays(panels["delay"], points, curve, float(np.asarray(result.noise_var)[first]))


def _check(name: str, index: object, count: int) -> None:
    if isinstance(index, bool) or not isinstance(index, int | np.integer) or not 0 <= index < count:
        raise InputError(f"{name} is {quote(index)}; give a whole number from 0 to {count - 1}")


def _map(axes: Axes, h: Complex, symbols: Integer, tones: Integer) -> None:
    symbols, rows = np.unique(symbols, return_index=True)
    levels = decibels(power(h[rows]))
    top = levels.max()
    bottom = np.clip(levels.min(), top - 30, top - 6)
    mesh = axes.pcolorfast(
        _edges(tones), _edges(np.arange(len(rows))), levels, cmap=HEAT, vmin=bottom, vmax=top
    )
    ticks = np.arange(0, len(rows), -(-len(rows) // 8))
    axes.set_yticks(ticks, symbols[ticks].astype(str))
    axes.set(xlabel="subcarrier", ylabel="OFDM symbol")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.figure.colorbar(mesh, ax=axes, label="|h|² (dB)")


def _edges(centres: Integer) -> Real:
    edges: Real = np.r_[centres[0] - 0.5, (centres[1:] + centres[:-1]) / 2, centres[-1] + 0.5]
    return edges


def _magnitude(axes: Axes, points: Points, curve: _Curve, antenna: int) -> None:
    size, reach = np.abs(curve.h[antenna]), _reach(curve)
    _compare(axes, np.abs, points, curve, antenna)
    low, high = np.maximum(size - reach, 0), size + reach
    axes.fill_between(curve.tones, low, high, color=OURS, alpha=0.25, lw=0, label="±2σ by err_var")
    axes.set(ylabel="|h| (units of y / pilots)", ylim=(0, None))
    key(axes)


def _phase(axes: Axes, points: Points, curve: _Curve, antenna: int) -> None:
    _compare(axes, _degrees, points, curve, antenna)
    axes.set(ylabel="arg h (degrees)", ylim=(-190, 190), yticks=range(-180, 181, 90))


def _reach(curve: _Curve) -> Real:
    """Two standard deviations along h, where half of the error lies."""
    reach: Real = 2 * np.sqrt(curve.err_var.astype(float) / 2)
    return reach


def _degrees(h: Complex) -> Real:
    return np.angle(h, deg=True)


def _compare(
    axes: Axes, part: Callable[[Complex], Real], points: Points, curve: _Curve, antenna: int
) -> None:
    dot = 5 if len(points.tones) < 100 else 3
    measured = part(points.h[antenna])
    axes.plot(points.tones, measured, ".", color=MEASURED, ms=dot, zorder=3, label="least squares")
    for h, colour, width, label in (
        (curve.h, OURS, 1.6, "beamscore"),
        (curve.truth, TRUE, 0.8, "true"),
    ):
        if h is not None:
            values = part(h[antenna])
            wraps = 1 + np.flatnonzero((np.abs(np.diff(values)) > 180) & (part is _degrees))
            x, y = (np.insert(each.astype(float), wraps, np.nan) for each in (curve.tones, values))
            marker = "_" if len(x) < 12 else ""
            axes.plot(x, y, color=colour, lw=width, marker=marker, label=label)
    axes.set_xlabel("subcarrier")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _delays(axes: Axes, points: Points, curve: _Curve, noise_var: float) -> None:
    """Over the one period that the points can show."""
    axes.set(xlabel="delay × subcarrier spacing", ylabel="power (dB)")
    if len(points.tones) < 2:
        text = "too few pilots on this symbol to show a delay"
        axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
        return
    spacing = float(np.quantile(np.diff(points.tones), 0.75, method="nearest"))
    points = without_gaps(points, spacing)
    span = points.tones[0] - spacing, points.tones[-1] + spacing
    inside = (curve.tones > span[0]) & (curve.tones < span[1])
    tones = curve.tones[inside]
    fine = len(tones) > 1 and np.median(np.diff(tones)) <= spacing  # Else its profile would alias.
    centre = 0.0
    if fine:
        step = np.median(np.diff(tones))
        search = np.linspace(-0.5, 0.5, _MOST_DELAYS, endpoint=False) / step
        centre = search[profile(curve.h[:, inside], tones, span, search).argmax()]
    count = np.clip(8 * len(points.tones), 256, _MOST_DELAYS)
    delays = centre + np.linspace(-0.25, 0.75, count) / spacing
    measured = decibels(profile(points.h, points.tones, span, delays))
    axes.plot(delays, measured, color=MEASURED, lw=1, label="least squares")
    for h, colour, width, label in (
        (curve.h if fine else None, OURS, 1.4, "beamscore"),
        (curve.truth, TRUE, 0.8, "true"),
    ):
        if h is not None:
            levels = decibels(profile(h[:, inside], tones, span, delays))
            axes.plot(delays, levels, color=colour, lw=width, label=label)
    floor = decibels(noise_floor(points, span, noise_var))
    top = max(measured.max(), floor)
    if noise_var > TINY:
        axes.axhline(float(floor), color="grey", ls="--", label="floor by noise_var")
    axes.set(xlim=delays[[0, -1]], ylim=(max(min(floor, top - 10) - 15, top - 100), top + 5))
    key(axes)
