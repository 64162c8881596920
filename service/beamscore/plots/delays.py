"""Power over delay, in cycles per subcarrier, from a channel on any tones."""

import numpy as np

from beamscore.method.ndarrays import Complex, Integer, Real
from beamscore.plots.despread import Points
from beamscore.plots.style import power

Span = tuple[float, float]  # The tones at which the window reaches zero.


def profile(h: Complex, tones: Real | Integer, span: Span, delays: Real) -> Real:
    """The mean over the antennas of h [n_rx, tones]. A path's peak is its power."""
    tapered = h * _window(tones, span)
    waves = (np.exp(2j * np.pi * np.outer(tones, part)) for part in np.array_split(delays, 16))
    return np.concatenate([power(tapered @ part).mean(0) for part in waves])


def noise_floor(points: Points, span: Span, noise_var: float) -> float:
    return noise_var * float(_window(points.tones, span) ** 2 @ points.noise_gain)


def without_gaps(points: Points, spacing: float) -> Points:
    """A comb's few missing teeth, such as a DC null, would leak every path over all delays."""
    comb = np.arange(points.tones[0], points.tones[-1] + spacing / 2, spacing)
    if len(comb) > 1.1 * len(points.tones) or not np.isin(points.tones, comb).all():
        return points
    h = np.array([np.interp(comb, points.tones, antenna) for antenna in points.h])
    return Points(h, comb, np.interp(comb, points.tones, points.noise_gain))


def _window(tones: Real | Integer, span: Span) -> Real:
    """Hann's, with a sum of 1."""
    taper: Real = np.sin(np.pi * (tones - span[0]) / (span[1] - span[0])) ** 2
    return taper / np.sum(taper)
