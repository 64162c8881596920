"""A few sums over each matrix that tell whether it needs a closer look. Most do not.

They err towards suspicion, since `checks` and `layout` have the last word.
"""

from typing import NamedTuple, cast

import numpy as np

from beamscore.method.checks.antennas import ALONE
from beamscore.method.checks.findings import IMPLAUSIBLE
from beamscore.method.checks.residual import has_structure, rotated
from beamscore.method.ndarrays import (
    TINY,
    Complex,
    Flags,
    Real,
    anywhere,
    energy,
    mean_power,
    ranked,
)
from beamscore.method.snapshot.floor import FEWEST_BEAMS, LARGE, margin
from beamscore.method.snapshot.pilots import Pilots
from beamscore.method.snapshot.pipeline import Estimates
from beamscore.method.stopwatch import stage

CLEAR = 12.0  # Over the entries: the `concentration` from which the order of the ports shows.
_DOMINANT = 0.6


class Suspects(NamedTuple):
    noise: Flags
    layout: Flags | None = None  # If any might be.


@stage("noise")
def screen(y: Complex, pilots: Pilots, found: Estimates) -> Suspects:
    noise, total, (x, unit) = found.noise, found.total, found.beams
    rows, columns = x.shape[-2:]
    entries = rows * columns
    least = noise * min(1.5 / margin(entries / 2.5), 0.75)
    wrong = (total < least) | (total > IMPLAUSIBLE * noise) | (total > 100 * found.power)
    outside = y
    if pilots.spare:
        w, power = rotated(y, pilots)
        outside = w[..., len(pilots.matrix) :]
        ratio = mean_power(outside) * power * pilots.noise_gain / (noise + TINY)
        wrong |= (ratio < 0.7) | (ratio > 1.2) | has_structure(w, pilots)
    wrong |= _has_ties(y) | _has_loud_antenna(outside)
    if rows < FEWEST_BEAMS:
        return Suspects(wrong)

    # One plane wave that holds most of the channel shows that the arrays are as assumed.
    centre, scale = abs(x.T[columns // 2, rows // 2]) ** 2, entries / unit**2
    unclear = centre < _DOMINANT * scale * (total - noise + 0.05 * total)
    beams = np.vecdot(x, x).real
    ordered, spread = ranked(beams), 0.72 / columns**0.5
    quarter = ordered[rows // 4] * (rows / scale / max(1 - spread, 0.28))  # Of noise, its variance.
    wrong |= quarter < least
    excess = quarter - 1.05 * margin(entries) * noise
    if anywhere(excess > 0.003 * total):  # The channel itself may raise them, but seldom evenly.
        uneven = ordered[rows // 2] > ordered[rows // 4] * (1.15 + 1.5 * spread)
        own = 0.003 + (0.025 + 0.152 * (centre < 0.3 * scale * total)) * uneven
        wrong |= excess > (own + 6 / entries * (entries < LARGE)) * total
    if columns == 1 or not anywhere(unclear):
        return Suspects(wrong)

    by_row, trace = np.vecdot(beams, beams), total * scale + TINY
    diagonal, whole = concentration(by_row, x, trace)
    odd = (whole > 0.3 / entries) & (diagonal < 0.75 * whole)
    odd &= (whole > CLEAR / entries) | (diagonal < 0.2 * whole) | (diagonal < 1.2 / entries)
    # A user alone in a column fills its row of beams evenly, which not even noise does.
    odd |= energy(x * x) * (columns + 1) < 1.7 * by_row
    return Suspects(wrong, odd & unclear)


def concentration(by_row: Real, x: Complex, trace: Real | float) -> tuple[Real, Real]:
    """The squared norm of the rows' covariance: on the beams' diagonal, `by_row`, and whole.

    Both come over the squared trace, and less what white noise gives.
    """
    rows, columns = x.shape[-2:]
    whole = energy(x.conj().mT @ x) / trace**2 - (1 / rows + 1 / columns)
    return by_row / trace**2 - (1 + 1 / columns) / rows, whole


def _has_ties(y: Complex) -> Flags:
    """Among the largest real and imaginary parts, as clipping leaves them."""
    parts = np.abs(y.view(y.real.dtype)).reshape(*y.shape[:-2], -1)
    if y.ndim == 2:  # NumPy counts several times quicker with no axis.
        return cast(Flags, np.bool_(np.count_nonzero(parts == parts[parts.argmax()]) > 3))
    ties: Flags = (parts == parts.max(1, keepdims=True)).sum(1) > 3
    return ties


def _has_loud_antenna(y: Complex) -> Flags:
    n_rx, samples = y.shape[-2:]
    powers = ranked(np.vecdot(y, y).real)
    loud: Flags = powers[-1] > powers[(n_rx - 1) // 2] * (2 + 6 / samples**0.5 + 5 / samples)
    return loud | (powers[-1] > ALONE * powers[-2]) if n_rx >= FEWEST_BEAMS else loud
