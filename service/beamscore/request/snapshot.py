"""A validated request for narrowband snapshots."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamscore.errors import InputError, LimitError
from beamscore.method.ndarrays import TINY, Array, Complex, Real
from beamscore.method.snapshot import pilots as pilot_matrices
from beamscore.method.snapshot.decorrelate import Given
from beamscore.method.snapshot.pilots import Pilots
from beamscore.request import values
from beamscore.request.limits import MAX_ANTENNAS, MIN_SUBCARRIERS
from beamscore.request.messages import dimensions, quote
from beamscore.request.options import Options, check_names, check_options
from beamscore.result import Notice

SCALE_FIELDS = ("noise_var", "channel_power", "snr_db")
FIELDS = ("y", "pilots", *SCALE_FIELDS, "antenna_noise_var", "delta", "model")
MAX_PILOTS = 4096


class GridLikeError(InputError):
    """Arrays that are no snapshots, and have the shapes of a resource grid."""


@dataclass(slots=True)
class Request:
    """`y` is [matrices, n_rx, n_p], and each figure in `given` is [matrices].

    A lone matrix has no such axis.
    """

    y: Complex
    batch_shape: tuple[int, ...]
    pilots: Pilots | Complex  # Or [matrices, n_tx, n_p], where they differ.
    given: Given
    antenna_noise_var: Real | None  # With it, `given` has their mean.
    options: Options
    warnings: list[Notice]
    merged: bool = False  # From several callers' requests.

    @property
    def channel_shape(self) -> tuple[int, int]:
        matrix = self.pilots.matrix if isinstance(self.pilots, Pilots) else self.pilots
        return self.y.shape[-2], matrix.shape[-2]

    @property
    def count(self) -> int:
        return math.prod(self.batch_shape)

    def fields(self) -> dict[str, Any]:
        """What `validate` needs to make this request again, but for the model."""
        batch, pilots = self.batch_shape, self.pilots
        arrays = {"y": self.y, **self.given._asdict()}
        if self.antenna_noise_var is not None:
            arrays |= {"noise_var": None, "antenna_noise_var": self.antenna_noise_var}
        if not isinstance(pilots, Pilots):
            arrays["pilots"] = pilots
        fields: dict[str, Any] = {
            name: array.reshape(batch + array.shape[1:]) if batch else array
            for name, array in arrays.items()
            if array is not None
        }
        if isinstance(pilots, Pilots):
            fields["pilots"] = pilots.name or pilots.matrix
        return fields | {"delta": self.options.delta}


def validate(fields: Mapping[str, Any]) -> Request:
    """Check the options by their public names. None stands for one that was left out."""
    if fields.get("y") is None:
        check_names(fields, FIELDS)
        raise InputError("y is missing; give the received pilots as [..., n_rx, n_p]")
    y, pilots, real = _arrays(fields)
    options = check_options(fields, Options)
    batch = y.shape[:-2]
    noise_var, by_antenna = values.noise(fields, batch, y.shape[-2], "matrix"), None
    if fields.get("antenna_noise_var") is not None and noise_var is not None:
        noise_var, by_antenna = noise_var.mean(-1), noise_var
    power, snr_db = [
        None if fields.get(name) is None else values.scale_values(name, fields[name], batch)
        for name in SCALE_FIELDS[1:]
    ]
    if noise_var is not None and power is not None and snr_db is not None:
        _check_agreement(power / (noise_var * _noise_gain(pilots) + TINY), snr_db)
    y = y.reshape(-1, *y.shape[-2:]) if batch else y
    warnings = [values.REAL_Y] if real and y.any() else []
    return Request(y, batch, pilots, Given(noise_var, power, snr_db), by_antenna, options, warnings)


def _arrays(fields: Mapping[str, Any]) -> tuple[Complex, Pilots | Complex, bool]:
    """`y` with at least two axes, pilots that fit it, and whether y came as real numbers."""
    y, pilots = values.numbers("y", fields["y"]), fields.get("pilots")
    if pilots is None or isinstance(pilots, str):
        check_names(fields, FIELDS)
        y = values.from_pairs(y, y.ndim > 2)
        return values.finite_complex("y", y), _named(y.shape, pilots), y.dtype.kind != "c"
    matrix = values.numbers("pilots", pilots)
    matrix = values.from_pairs(
        matrix, matrix.ndim == 3 and matrix.shape[1] == y.shape[-1 - (y.dtype.kind in "iu")]
    )
    y = values.from_pairs(y, y.ndim > 2 and y.shape[-2] == (matrix.shape or (1,))[-1])
    try:
        check_names(fields, FIELDS)
        return (*_match(values.finite_complex("y", y), matrix), y.dtype.kind != "c")
    except InputError as error:
        if not _is_grid_like(y.shape, matrix.shape):
            raise
        raise GridLikeError(
            f"{error}. If this is a resource grid, send it to estimate_grid (/v1/estimate-grid, or "
            "model wideband)"
        ) from None


def _named(shape: tuple[int, ...], name: str | None) -> Pilots:
    if name is None:
        raise InputError(
            'pilots is missing, and a guess could be wrong; give the matrix, "dft" or "identity"'
        )
    if name.lower() not in pilot_matrices.NAMES:
        raise InputError(f'pilots is {quote(name)}; give a matrix, "dft" or "identity"')
    if len(shape) < 2:
        raise InputError(
            f"y has shape {shape}, which could be a row or a column; give it as "
            "[n_rx, n_p], or give pilots as numbers (1 for one transmit antenna)"
        )
    _check_size(shape[-2], shape[-1], shape[-1])
    return pilot_matrices.named(name.lower(), shape[-1])


def _match(y: Complex, pilots: Array) -> tuple[Complex, Pilots | Complex]:
    # MATLAB's jsonencode flattens vectors, here and in y.
    matrix = np.atleast_2d(values.finite_complex("pilots", pilots))
    n_tx, n_p = matrix.shape[-2:]
    if y.ndim < 2:
        y = y.reshape((-1, 1) if n_p == 1 else (1, -1))
    if y.shape[-1] != n_p:
        raise InputError(_mismatch(y.shape, matrix.shape[-2:]))
    batch = y.shape[:-2]
    if matrix.ndim > 2 and (
        matrix.ndim != y.ndim
        or any(n not in (1, m) for n, m in zip(matrix.shape, batch, strict=False))
    ):
        raise InputError(
            f"pilots is {dimensions(matrix.shape)}; give one n_tx x n_p matrix, or one for each "
            f"matrix of y ({dimensions(batch or (1,))})"
        )
    if n_p < n_tx:
        raise InputError(
            f"pilots is {n_tx}x{n_p}: fewer pilots ({n_p}) than transmit antennas ({n_tx}) "
            "cannot separate them; send at least as many pilots, as n_tx x n_p"
        )
    _check_size(y.shape[-2], n_tx, n_p)
    first = matrix.reshape(-1, n_tx, n_p)[0]
    if matrix.ndim > 2 and not matrix.any(-2).all():
        raise InputError(
            "pilots has columns in which no antenna sends; leave them out, and y's too"
        )
    if matrix.ndim == 2 or (matrix == first).all():
        return y, pilot_matrices.from_matrix(first)
    pilot_matrices.check_rank(np.linalg.svd(matrix.astype(complex), compute_uv=False))
    return y, np.broadcast_to(matrix, (*batch, n_tx, n_p)).reshape(-1, n_tx, n_p)


def _is_grid_like(y: tuple[int, ...], pilots: tuple[int, ...]) -> bool:
    if len(pilots) == 2:  # One port, from MATLAB.
        return y[-2:] == pilots and pilots[0] > max(pilots[1], MIN_SUBCARRIERS - 1)
    return len(pilots) == 3 and y[-2:] == pilots[1:] and max(pilots[1:]) >= MIN_SUBCARRIERS


def _noise_gain(pilots: Pilots | Complex) -> Real | float:
    if isinstance(pilots, Pilots):
        return pilots.noise_gain
    gains: Real = np.mean(np.linalg.svd(pilots, compute_uv=False).astype(float) ** -2, -1)
    return gains


def _mismatch(y: tuple[int, ...], pilots: tuple[int, ...]) -> str:
    if y[-1] == pilots[0] > pilots[1]:
        remedy = "transpose pilots (.' in MATLAB, .T in NumPy)"
    elif y[-2] == pilots[1] and len(y) == 2:
        remedy = "transpose y (.' in MATLAB, .T in NumPy)"
    elif len(y) > 2:
        remedy = "transpose or permute y: batch axes come last in .mat files, and first elsewhere"
    else:
        remedy = "give y one column for each column of pilots"
    return (
        f"y is {dimensions(y[-2:])} per matrix and pilots is {dimensions(pilots)}, but Y = H P + N "
        f"needs y as n_rx x n_p and pilots as n_tx x n_p; {remedy}"
    )


def _check_size(n_rx: int, n_tx: int, n_p: int) -> None:
    if max(n_rx, n_tx) > MAX_ANTENNAS or n_p > MAX_PILOTS:
        raise LimitError(
            f"a {n_rx}x{n_tx} array with {n_p} pilots is over the limit of {MAX_ANTENNAS} antennas "
            f"a side and {MAX_PILOTS} pilots; check the order of the axes, or split the array"
        )


def _check_agreement(implied: Real, snr_db: Real) -> None:
    implied_db, snr_db = np.atleast_1d(10 * np.log10(implied), snr_db)
    worst = np.argmax(np.abs(implied_db - snr_db))
    if abs(implied_db[worst] - snr_db[worst]) > 0.1:
        raise InputError(
            f"noise_var and channel_power give an SNR of {implied_db[worst]:.2f} dB after "
            f"decorrelation, and snr_db is {snr_db[worst]:g}; give any two of the three"
        )
