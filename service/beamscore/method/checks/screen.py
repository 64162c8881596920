"""A few sums over each matrix that tell whether it needs a closer look. Most do not.

They err towards suspicion, since `checks` and `layout` have the last word.
"""

from typing import NamedTuple

from beamscore.method.checks.antennas import ALONE
from beamscore.method.checks.findings import IMPLAUSIBLE
from beamscore.method.checks.residual import has_structure, rotated
from beamscore.method.kernels.snapshot_sums import antenna_sums, beam_gram, beam_sums
from beamscore.method.ndarrays import (
    TINY,
    Complex,
    Flags,
    Integer,
    Real,
    anywhere,
    by_matrix,
    energy,
    mean_power,
    stacked,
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
    (powers, ties), samples = _by_antenna(y), y.shape[-1]
    if pilots.spare:
        w, power = rotated(y, pilots)
        outside = w[..., len(pilots.matrix) :]
        (powers, _), samples = _by_antenna(outside), pilots.spare
        ratio = mean_power(outside) * power * pilots.noise_gain / (noise + TINY)
        wrong |= (ratio < 0.7) | (ratio > 1.2) | has_structure(w, pilots)
    # Clipping leaves ties among the largest real and imaginary parts.
    wrong |= (ties > 3) | _has_loud_antenna(powers, samples)
    if rows < FEWEST_BEAMS:
        return Suspects(wrong)

    # One plane wave that holds most of the channel shows that the arrays are as assumed.
    beams, figures = beam_sums(x)
    figures = by_matrix(figures, y)
    centre, scale = figures[0], entries / unit**2
    unclear = centre < _DOMINANT * scale * (total - noise + 0.05 * total)
    ordered, spread = by_matrix(beams[:, 0], y), 0.72 / columns**0.5
    quarter = ordered[rows // 4] * (unit**2 / max(1 - spread, 0.28))  # Of noise, its variance.
    wrong |= quarter < least
    excess = quarter - 1.05 * margin(entries) * noise
    if anywhere(excess > 0.003 * total):  # The channel itself may raise them, but seldom evenly.
        uneven = ordered[rows // 2] > ordered[rows // 4] * (1.15 + 1.5 * spread)
        own = 0.003 + (0.025 + 0.152 * (centre < 0.3 * scale * total)) * uneven
        wrong |= excess > (own + 6 / entries * (entries < LARGE)) * total
    if columns == 1 or not anywhere(unclear):
        return Suspects(wrong)

    gram, fourth, by_row = beam_gram(x), figures[2], figures[3]
    norm = energy(gram[0] if y.ndim == 2 else gram)
    diagonal, whole = concentration(by_row, norm, total * scale + TINY, rows, columns)
    odd = (whole > 0.3 / entries) & (diagonal < 0.75 * whole)
    odd &= (whole > CLEAR / entries) | (diagonal < 0.2 * whole) | (diagonal < 1.2 / entries)
    # A user alone in a column fills its row of beams evenly, which not even noise does.
    odd |= fourth * (columns + 1) < 1.7 * by_row
    return Suspects(wrong, odd & unclear)


def concentration(
    by_row: Real, whole: Real, trace: Real | float, rows: int, columns: int
) -> tuple[Real, Real]:
    """From the squared norm of the rows' covariance: on the beams' diagonal, and whole.

    Both come back over the squared trace, and less what white noise gives.
    """
    return by_row / trace**2 - (1 + 1 / columns) / rows, whole / trace**2 - (1 / rows + 1 / columns)


def _by_antenna(y: Complex) -> tuple[Real, Integer]:
    """The antennas' energies by rank, and the count of parts at the largest magnitude."""
    powers, ties = antenna_sums(stacked(y))
    return by_matrix(powers, y), ties[0] if y.ndim == 2 else ties


def _has_loud_antenna(powers: Real, samples: int) -> Flags:
    n_rx = len(powers)
    loud: Flags = powers[-1] > powers[(n_rx - 1) // 2] * (2 + 6 / samples**0.5 + 5 / samples)
    return loud | (powers[-1] > ALONE * powers[-2]) if n_rx >= FEWEST_BEAMS else loud
