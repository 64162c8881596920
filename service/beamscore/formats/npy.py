"""NumPy's .npy: y alone, and h alone with the rest of the result in headers."""

import io
import math
import warnings
from functools import lru_cache

import numpy as np
import orjson
from numpy.lib import format as npy_format

from beamscore.errors import InputError
from beamscore.formats.base import Chunks, Decoded, Encoded, batch_shape, is_grid
from beamscore.method.ndarrays import Array
from beamscore.request.limits import Limits
from beamscore.result import PER_MATRIX, Result

MAGIC = b"\x93NUMPY"
_LONGEST_HEADER = 4096
_MOST_IN_HEADERS = 32  # Matrices. A proxy such as nginx allows 4 kB of headers by default.
_HEADERS = {name: b"beamscore-" + name.replace("_", "-").encode() for name in PER_MATRIX}
_OMITTED = (
    f"per-matrix figures are left out above {_MOST_IN_HEADERS} matrices; for them, send "
    "Accept: application/x-npz"
)
_OMITTED_FOR_GRIDS = b"for a grid's err_var and other figures, send Accept: application/x-npz"


class NotNumbersError(InputError):
    """A well-formed array of objects or records, which is never read."""


def decode(body: bytes, limits: Limits, grid: bool = False) -> Decoded:
    return Decoded({"y": read(body)})


def encode(result: Result) -> Encoded:
    headers = [_model_header(result.model)]
    if is_grid(result):
        headers.append((b"beamscore-omitted", _OMITTED_FOR_GRIDS))
    elif math.prod(batch_shape(result)) <= _MOST_IN_HEADERS:
        headers += [
            (header, orjson.dumps(getattr(result, name), option=orjson.OPT_SERIALIZE_NUMPY))
            for name, header in _HEADERS.items()
        ]
    else:
        headers.append((b"beamscore-omitted", _OMITTED.encode()))
    if result.warnings:
        headers.append((b"beamscore-warnings", _ascii(" | ".join(result.warnings))[:2000]))
        headers.append((b"beamscore-warning-codes", ",".join(result.warning_codes).encode()))
    return Encoded(write(result.h), headers)


def read(data: bytes) -> Array:
    """A view of the array in `data`, so that no header can make us allocate anything."""
    if not data.startswith(MAGIC):
        raise InputError("this is not a .npy file; write it with numpy.save")
    start = 10 if data[6:7] == b"\x01" else 12
    end = start + int.from_bytes(data[8:start], "little")
    if end > min(len(data), _LONGEST_HEADER):
        raise InputError("the .npy header is cut short or too long; write it with numpy.save")
    shape, fortran, dtype = _parse_header(data[:end])
    expected = math.prod(shape) * dtype.itemsize
    if len(data) - end != expected:
        raise InputError(
            f"the .npy header promises {expected} bytes of data, and {len(data) - end} follow; "
            "send one whole array, in binary (with curl, --data-binary)"
        )
    try:
        return np.ndarray(shape, dtype, data, end, order="F" if fortran else "C")
    except (ValueError, TypeError) as error:
        raise InputError(f"the .npy header is impossible: {error}; write it again") from None


def write(array: Array) -> Chunks:
    data = np.asarray(array, order="C").reshape(-1).view(np.uint8).data
    return [_header(array.shape, array.dtype), data]


@lru_cache(maxsize=128)
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    file = io.BytesIO(header[8:])
    old = header[6] == 1
    try:
        with warnings.catch_warnings(action="ignore"):
            parse = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
            shape, fortran, dtype = parse(file)
    except Exception:  # NumPy hands the header to Python's own parser, which raises many kinds.
        raise InputError("the .npy header is damaged; write it with numpy.save") from None
    if dtype.kind not in "cfiubUS":
        raise NotNumbersError(
            "the array holds Python objects or records, and a pickle is never loaded; save a "
            "plain complex array"
        )
    return shape, fortran, dtype


@lru_cache(maxsize=128)
def _header(shape: tuple[int, ...], dtype: np.dtype) -> bytes:
    file = io.BytesIO()
    npy_format.write_array_header_1_0(
        file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


@lru_cache(maxsize=16)
def _model_header(name: str) -> tuple[bytes, bytes]:
    return b"beamscore-model", _ascii(name)


def _ascii(text: str) -> bytes:
    return text.encode("unicode_escape")
