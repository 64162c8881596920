"""Checks on the numbers of a request, each made on a whole array at once."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, cast

import numpy as np

from beamscore.errors import InputError
from beamscore.method.ndarrays import Array, Complex, Integer, Real, plain
from beamscore.request.messages import dimensions, quote
from beamscore.result import Notice

_MAX_AXES = 10
_WIDEST = {"c": 16, "f": 8, "i": 8, "u": 8}  # Bytes, for each kind of number.
_LARGEST = 1e15  # With the bounds on pilots and variances, no later product overflows.
_VARIANCES = (1e-60, 1e40)
_SNRS_DB = (-200.0, 200.0)
REAL_Y = Notice("real_input", "y is real; check that its imaginary parts were not lost on the way")


def numbers(name: str, value: Any) -> Array:
    if hasattr(value, "resolve_conj"):  # A torch tensor, on any device and with any history.
        value = value.detach().resolve_conj().resolve_neg().cpu()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.itemsize > _WIDEST.get(array.dtype.kind, -1):
        given = quote(value) if array.ndim == 0 else f"of type {array.dtype}"
        raise InputError(f"{name} must hold numbers in single or double precision, and is {given}")
    if value is not array and isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them or leave those matrices out")
    if array.size == 0 or array.ndim > _MAX_AXES:
        raise InputError(
            f"{name} is {dimensions(array.shape)}; it needs at least one entry, and at most "
            f"{_MAX_AXES} axes"
        )
    return array


def from_pairs(array: Array, fits: bool) -> Array:
    """Integers with a last axis of 2 are in-phase and quadrature, if the other axes then fit."""
    if not (fits and array.dtype.kind in "iu" and array.shape[-1:] == (2,)):
        return array
    if array.dtype.kind == "u":
        raise InputError(
            f"the I/Q pairs are {array.dtype}, whose zero could lie anywhere; subtract the "
            "converter's offset, and give signed integers"
        )
    pairs = np.ascontiguousarray(array, np.float32 if array.itemsize <= 2 else np.float64)
    return pairs.view(np.result_type(pairs, np.complex64))[..., 0]


def complex_type(array: Array) -> type[np.complex64 | np.complex128]:
    """The one of the caller's precision."""
    return np.complex64 if array.dtype.char in "Ffe" else np.complex128


def finite_complex(
    name: str, array: Array, place: Callable[[list[int]], list[int]] = list
) -> Complex:
    """In native order and the caller's precision, with every entry finite.

    `place` gives an entry's index in the caller's own array.
    """
    array = np.asarray(array, complex_type(array), order="C")
    if not array.flags.aligned:  # A tensor may begin anywhere in a body, and kernels refuse that.
        array = array.copy()
    if np.vdot(array, array).real <= _LARGEST**2:  # The quickest way to see that all is well.
        return array
    parts = array.reshape(-1).view(array.real.dtype)
    if not (parts.max() <= _LARGEST and parts.min() >= -_LARGEST):
        first = int(np.argmin(np.abs(parts) <= _LARGEST))
        index = place([int(i) for i in np.unravel_index(first // 2, array.shape)])
        value = "NaN or null" if np.isnan(parts[first]) else f"{parts[first]:g}"
        raise InputError(
            f"{name}{index} (counting from 0) has the {('real', 'imaginary')[first % 2]} part "
            f"{value}; every entry must be finite and within ±{_LARGEST:g}"
        )
    return array


def scale_values(name: str, value: object, batch: tuple[int, ...], each: str = "matrix") -> Real:
    """`noise_var`, `channel_power` or `snr_db`, with one value for each matrix or grid."""
    if type(value) is np.ndarray and value.shape == () and value.dtype.char in "fd":
        value = value.item()  # As a file holds it.
    if isinstance(value, float):
        _check_range(name, value)
        return np.full(math.prod(batch), value) if batch else cast(Real, np.float64(value))
    array = numbers(name, value)
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} is complex; give a real number")
    array = array.real.astype(float)
    if array.size == 1 or array.squeeze().shape == tuple(n for n in batch if n != 1):
        array = array.reshape(() if array.size == 1 else batch)
    elif array.ndim != len(batch) or any(
        n not in (1, m) for n, m in zip(array.shape, batch, strict=True)
    ):
        raise InputError(
            f"{name} is {dimensions(array.shape)}; give one number, or one for each {each} of y "
            f"({dimensions(batch or (1,))})"
        )
    _check_range(name, array.min())
    _check_range(name, array.max())
    values: Real = np.full(batch, array).reshape(-1) if batch else array[()]
    return values


def noise(fields: Mapping[str, Any], batch: tuple[int, ...], n_rx: int, each: str) -> Real | None:
    """`noise_var` as `scale_values` gives it, or `antenna_noise_var` with a last axis of n_rx."""
    common, by_antenna = fields.get("noise_var"), fields.get("antenna_noise_var")
    if by_antenna is None:
        return None if common is None else scale_values("noise_var", common, batch, each)
    if common is not None:
        raise InputError("noise_var and antenna_noise_var are both given; keep one")
    array = numbers("antenna_noise_var", by_antenna)
    if array.size == n_rx:
        array = np.broadcast_to(array.reshape(n_rx), (*batch, n_rx))
    if array.shape[-1:] != (n_rx,):
        raise InputError(
            f"antenna_noise_var is {dimensions(array.shape)}; give one variance for each of the "
            f"{n_rx} antennas, as [n_rx] or [..., n_rx]"
        )
    variances = scale_values("antenna_noise_var", array, (*batch, n_rx), f"antenna and {each}")
    return variances.reshape((-1, n_rx) if batch else n_rx)


def noise_field(variances: Real | None, batch: tuple[int, ...], axes: int) -> dict[str, Array]:
    """The inverse of `noise`, for variances that have the batch in their first `axes` axes."""
    if variances is None:
        return {}
    name = "antenna_noise_var" if variances.ndim > axes else "noise_var"
    return {name: variances.reshape(batch + variances.shape[axes:])}


def listed(name: str, value: object) -> Array:
    """Numbers as a list, a range, or text with commas."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = [float(word) for word in value.split(",")]
    return numbers(name, value)


def indices(name: str, value: object, count: int) -> Integer:
    """Some of 0 … count − 1."""
    array = listed(name, value)
    if array.size != max(array.shape, default=1) or array.size > count:
        raise InputError(f"{name} is {dimensions(array.shape)}; give a list of at most {count}")
    if not set(range(count)).issuperset(array.ravel().tolist()):
        raise InputError(
            f"{name} is {quote(array.ravel().tolist())}; give whole numbers from 0 to {count - 1}, "
            "counting from 0 in every language"
        )
    return array.real.ravel().astype(np.int64)


def whole_number(name: str, value: object, most: int) -> int:
    if type(value) is int and 1 <= value <= most:
        return value
    array = numbers(name, value)
    number = array.item() if array.size == 1 and array.dtype.kind != "c" else math.nan
    if not (1 <= number <= most and number == int(number)):
        raise InputError(f"{name} is {quote(plain(value))}; give a whole number from 1 to {most}")
    return int(number)


def _check_range(name: str, value: float) -> None:
    low, high = _SNRS_DB if name == "snr_db" else _VARIANCES
    if low <= value <= high or (name == "noise_var" and value == 0):
        return
    rule, remedy = f"between {low:g} and {high:g}", "correct it"
    if name != "snr_db" and (value <= 0 or not math.isfinite(value)):
        rule = "positive and finite"
    if name != "snr_db" and -math.inf < value < 0:
        remedy = "if that is in dB or dBm, give 10^(dB/10) in the squared units of y"
    raise InputError(
        f"{name} must be {rule}, and is {value:g}; {remedy}, or leave it out to have it estimated"
    )
