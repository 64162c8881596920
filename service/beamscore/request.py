"""The one validated request that every interface builds and the estimator trusts."""

import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from beamscore import pilots as pilot_matrices
from beamscore.arrays import Array, Complex, Real
from beamscore.errors import InputError, LimitError
from beamscore.pilots import Pilots

SCALE_FIELDS = ("noise_var", "channel_power", "snr_db")
FIELDS = ("y", "pilots", *SCALE_FIELDS, "delta", "model")
MAX_ANTENNAS = 256
MAX_PILOTS = 4096
_MAX_AXES = 10
_LARGEST = 1e15  # With the bounds on pilots and variances, no later product overflows.
_VARIANCES = (1e-60, 1e40)
_SNRS_DB = (-200.0, 200.0)


class Options(BaseModel):
    """The options that are not arrays."""

    model_config = ConfigDict(frozen=True)

    delta: Annotated[int, Field(ge=1, le=2**31)] | None = Field(
        None, description="Δ, the levels that each step skips. Absent means the single step."
    )
    model: Annotated[str, Field(strict=True)] | None = Field(
        None, description="A name from /v1/models. Absent means `default`."
    )

    @field_validator("delta", mode="before")
    @classmethod
    def _not_a_flag(cls, value: object) -> object:
        if isinstance(value, bool | np.bool_):
            raise ValueError("input should be a whole number")
        return value


@dataclass(slots=True)
class Request:
    """`y` is [matrices, n_rx, n_p], and each of the three that fix the scale is [matrices].

    A lone matrix has no such axis.
    """

    y: Complex
    batch_shape: tuple[int, ...]
    pilots: Pilots
    noise_var: Real | None
    channel_power: Real | None
    snr_db: Real | None
    options: Options
    warnings: list[str]

    @property
    def channel_shape(self) -> tuple[int, int]:
        return self.y.shape[-2], self.pilots.inverse.shape[1]

    @property
    def matrices(self) -> int:
        return math.prod(self.batch_shape)

    def part(self, matrices: slice) -> "Request":
        """The same request for some of its matrices."""
        y, given = self.y[matrices], (self.noise_var, self.channel_power, self.snr_db)
        noise_var, power, snr_db = [None if g is None else g[matrices] for g in given]
        return Request(y, y.shape[:1], self.pilots, noise_var, power, snr_db, self.options, [])


def validate(fields: Mapping[str, Any]) -> Request:
    """Check the options by their public names. None stands for one that was left out."""
    for name in fields:
        if name not in FIELDS:
            raise InputError(f"unknown option {quote(name)}; the options are {', '.join(FIELDS)}")
    if fields.get("y") is None:
        raise InputError("y is missing; give the received pilots as [..., n_rx, n_p]")
    if fields.get("pilots") is None:
        raise InputError(
            'pilots is missing, and a guess could be wrong; give the matrix, "dft" or "identity"'
        )
    options = _options(fields.get("delta"), fields.get("model"))
    warnings = []
    y = _numbers("y", fields["y"])
    if y.dtype.kind != "c" and y.any():
        warnings.append("y is real; check that its imaginary parts were not lost on the way")
    y, pilots = _match(_complex("y", y), fields["pilots"])
    batch = y.shape[:-2]
    noise_var, channel_power, snr_db = [
        None if fields.get(name) is None else _per_matrix(name, fields[name], batch)
        for name in SCALE_FIELDS
    ]
    if noise_var is not None and channel_power is not None and snr_db is not None:
        _check_agreement(10 * np.log10(channel_power / noise_var / pilots.noise_gain), snr_db)
    y = y.reshape(-1, *y.shape[-2:]) if batch else y
    return Request(y, batch, pilots, noise_var, channel_power, snr_db, options, warnings)


def quote(value: object) -> str:
    """A caller's text or value, escaped and cut short for a message."""
    return reprlib.repr(value)


def dimensions(shape: tuple[int, ...]) -> str:
    """A shape as users write it, such as 64x16."""
    return "x".join(map(str, shape)) or "a scalar"


def _options(delta: object, model: object) -> Options:
    if delta is None and model is None:
        return _NO_OPTIONS
    try:
        return Options.model_validate({"delta": delta, "model": model})
    except ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].removeprefix("Value error, ").lower()
        raise InputError(f"{first['loc'][0]} is {quote(first['input'])}: {reason}") from None


_NO_OPTIONS = Options(delta=None, model=None)


def _numbers(name: str, value: object) -> Array:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "cfiu" or array.dtype.itemsize > 8 * (1 + (array.dtype.kind == "c")):
        given = quote(value) if array.ndim == 0 else f"of type {array.dtype}"
        raise InputError(f"{name} must hold numbers in single or double precision, and is {given}")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them or leave those matrices out")
    if array.size == 0 or array.ndim > _MAX_AXES:
        raise InputError(
            f"{name} is {dimensions(array.shape)}; it needs at least one entry, and at most "
            f"{_MAX_AXES} axes"
        )
    return array


def _complex(name: str, array: Array) -> Complex:
    """In native order and the caller's precision, with every entry finite."""
    single = array.dtype.char in "Ffe"
    array = np.asarray(array, np.complex64 if single else np.complex128, order="C")
    if np.vdot(array, array).real <= _LARGEST**2:  # The quickest way to see that all is well.
        return array
    parts = array.reshape(-1).view(np.float32 if single else np.float64)
    if not (parts.max() <= _LARGEST and parts.min() >= -_LARGEST):
        first = int(np.argmin(np.abs(parts) <= _LARGEST))
        index = [int(i) for i in np.unravel_index(first // 2, array.shape)]
        value = "NaN or null" if np.isnan(parts[first]) else f"{parts[first]:g}"
        raise InputError(
            f"{name}{index} (counting from 0) has the {('real', 'imaginary')[first % 2]} part "
            f"{value}; every entry must be finite and within ±{_LARGEST:g}"
        )
    return array


def _match(y: Complex, pilots: object) -> tuple[Complex, Pilots]:
    """`y` with at least two axes, and pilots that fit it."""
    if isinstance(pilots, str):
        if pilots not in pilot_matrices.NAMES:
            raise InputError(f'pilots is {quote(pilots)}; give a matrix, "dft" or "identity"')
        if y.ndim < 2:
            raise InputError(
                f"y has shape {y.shape}, which could be a row or a column; give it as "
                "[n_rx, n_p], or give pilots as numbers (1 for one transmit antenna)"
            )
        _check_size(y.shape[-2], y.shape[-1], y.shape[-1])
        return y, pilot_matrices.named(pilots, y.shape[-1])

    matrix = _complex("pilots", _numbers("pilots", pilots))
    if matrix.ndim > 2:
        raise InputError(
            f"pilots is {dimensions(matrix.shape)}; give one n_tx x n_p matrix, and send "
            "matrices with other pilots in requests of their own"
        )
    matrix = np.atleast_2d(matrix)  # MATLAB's jsonencode flattens vectors, here and in y.
    n_tx, n_p = matrix.shape
    if y.ndim < 2:
        y = y.reshape((-1, 1) if n_p == 1 else (1, -1))
    if y.shape[-1] != n_p:
        raise InputError(_mismatch(y.shape, matrix.shape))
    if n_p < n_tx:
        raise InputError(
            f"pilots is {n_tx}x{n_p}: fewer pilots ({n_p}) than transmit antennas ({n_tx}) "
            "cannot separate them; send at least as many pilots, as n_tx x n_p"
        )
    _check_size(y.shape[-2], n_tx, n_p)
    return y, pilot_matrices.from_matrix(matrix)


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


def _per_matrix(name: str, value: object, batch: tuple[int, ...]) -> Real:
    if type(value) is float and not batch:
        _check_range(name, value)
        return cast(Real, np.float64(value))
    array = _numbers(name, value)
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} is complex; give a real number")
    array = array.real.astype(float)
    if array.size == 1 or array.squeeze().shape == tuple(n for n in batch if n != 1):
        array = array.reshape(() if array.size == 1 else batch)
    elif array.ndim != len(batch) or any(
        n not in (1, m) for n, m in zip(array.shape, batch, strict=True)
    ):
        raise InputError(
            f"{name} is {dimensions(array.shape)}; give one number, or one for each matrix of y "
            f"({dimensions(batch or (1,))})"
        )
    _check_range(name, array.min())
    _check_range(name, array.max())
    values: Real = np.full(batch, array).reshape(-1) if batch else array[()]
    return values


def _check_range(name: str, value: float) -> None:
    low, high = _SNRS_DB if name == "snr_db" else _VARIANCES
    if not low <= value <= high:
        rule = f"between {low:g} and {high:g}"
        if name != "snr_db" and (value <= 0 or not math.isfinite(value)):
            rule = "positive and finite"
        raise InputError(
            f"{name} must be {rule}, and is {value:g}; correct it, or leave it out to have it "
            "estimated"
        )


def _check_agreement(implied_db: Real, snr_db: Real) -> None:
    implied_db, snr_db = np.atleast_1d(implied_db, snr_db)
    worst = np.argmax(np.abs(implied_db - snr_db))
    if abs(implied_db[worst] - snr_db[worst]) > 0.1:
        raise InputError(
            f"noise_var and channel_power give an SNR of {implied_db[worst]:.2f} dB after "
            f"decorrelation, and snr_db is {snr_db[worst]:g}; give any two of the three"
        )
