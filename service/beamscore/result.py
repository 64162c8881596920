"""What an estimate returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from beamscore.method.ndarrays import Array, Complex, Integer, Real

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PER_MATRIX = ("k_hat", "steps", "noise_var", "snr_db", "err_var")
PER_PORT = ("power", "delay", "delay_spread", "frequency_offset", "doppler_spread")
MEASUREMENTS = (*PER_PORT, "noise_cov")


class Notice(NamedTuple):
    """A warning, with the code that programs test."""

    code: str
    text: str


class SnapshotExcerpt(NamedTuple):
    y: Complex  # [n_rx, n_p]
    pilots: Complex  # [n_tx, n_p]


class GridExcerpt(NamedTuple):
    y: Complex  # [n_rx, pilot symbols, band]
    band: slice  # The columns from the first pilot to the last.
    pilots: Complex  # [n_tx, pilot symbols, n_sc]
    pilot_symbols: Integer
    tones: Sequence[int] | Integer  # [n_sc]: each column's frequency, in subcarriers.
    symbols: Integer  # Those that h holds,
    subcarriers: range  # and its columns.


class _WithExcerpt:
    """What `plot` needs of the request. It is no field, so `asdict`, `==` and `repr` skip it."""

    __slots__ = ("_excerpt",)
    _excerpt: SnapshotExcerpt | GridExcerpt


@dataclass(slots=True)
class Result(_WithExcerpt):
    """The channel, and how it was found.

    `k_hat`, `steps`, `noise_var`, `snr_db` and `err_var` are scalars for one matrix, and arrays
    shaped like the leading axes of `y` for a batch. So it is for grids, but for `err_var`.

    Attributes:
        h: The estimate [..., n_rx, n_tx], in the precision of `y`. For grids it is
            [..., n_rx, n_tx, n_sym, n_sc].
        k_hat: The step of the schedule at which denoising began.
        steps: Passes through the network.
        noise_var: Per complex entry of `y`, as given or as estimated.
        snr_db: Channel power over the noise variance after decorrelation.
        err_var: The expected mean of abs(h − H)². For grids it is [..., 1, n_tx, n_sym, n_sc].
        model: The model's name.
        latency_ms: `total`, and each stage.
        warnings: Reasons to doubt the answer. Usually there are none.
        warning_codes: A stable name for each of them.
        measurements: Empty, unless a grid was estimated with `measure`. Then `power`, `delay`,
            `delay_spread` (cycles per subcarrier), `frequency_offset` and `doppler_spread` (cycles
            per symbol) are [..., n_tx], and NaN where the pilots cannot show them. `noise_cov`
            [..., n_rx, n_rx] is that of noise and interference together.
    """

    h: Complex
    k_hat: int | Integer
    steps: int | Integer
    noise_var: float | Real
    snr_db: float | Real
    err_var: float | Real
    model: str
    latency_ms: dict[str, float]
    warnings: list[str]
    warning_codes: list[str] = field(default_factory=list)
    measurements: dict[str, Array] = field(default_factory=dict)

    def plot(self, *, antenna: int = 0, port: int = 0) -> "Figure":
        """The estimate beside what the pilots show, and the warnings. Of a batch, the first item.

        Args:
            antenna, port: Which of a grid's to draw, counting from 0.

        Returns:
            A matplotlib figure. A notebook displays it, and `savefig` writes it.
        """
        from beamscore.plots.page import Section, page  # matplotlib is slow to import, and large.

        return page(Section(self, antenna, port))
