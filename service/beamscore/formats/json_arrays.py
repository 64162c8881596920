"""JSON in which arrays of numbers are NumPy arrays."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, starmap
from typing import Any

import numpy as np
import orjson

from beamscore.formats import json_pieces, text
from beamscore.method.ndarrays import Array
from beamscore.request.limits import Limits


def loads(data: bytes, limits: Limits) -> dict[str, Any]:
    """A JSON object. An array of numbers is float64, and null, NaN or Infinity in it is NaN."""
    data = text.as_utf8(data)
    if len(data) <= min(text.PIECE, limits.max_bytes // 2):
        # A short and flawless document is quicker whole. A repeated key shows as a spare colon,
        # which `replace` finds several times faster than `count`.
        with suppress(ValueError):
            keys: list[str] = []
            document = _with_arrays(orjson.loads(data), limits.max_json_depth, keys)
            if type(document) is dict and len(data.replace(b":", b"")) == len(data) - len(keys):
                return document
    return json_pieces.loads(data, limits)


def dump_array(array: Array) -> Iterator[bytes]:
    """Nested lists, in pieces."""
    most = text.PIECE // 8
    if array.size <= most:
        yield orjson.dumps(np.ascontiguousarray(array), option=orjson.OPT_SERIALIZE_NUMPY)
        return
    rows = most // (array.size // len(array))
    for first in range(0, len(array), max(rows, 1)):
        yield b"," if first else b"["
        if rows:
            yield next(dump_array(array[first : first + rows]))[1:-1]
        else:
            yield from dump_array(array[first])
    yield b"]"


def _with_arrays(value: Any, depth: int, keys: list[str]) -> Any:
    """Raises ValueError at anything ragged, mixed or too deep."""
    if type(value) is not dict and type(value) is not list:
        return value
    if depth < 1:
        raise ValueError
    if type(value) is dict:
        keys += value
        for key, item in value.items():
            if type(item) in (dict, list):
                value[key] = _with_arrays(item, depth - 1, keys)
        return value
    if not value or type(value[0]) in (dict, str):
        return [_with_arrays(item, depth - 1, keys) for item in value]
    return _numbers(value, depth)


def _numbers(nested: Any, depth: int) -> Array:
    rows, shape = [nested], [len(nested)]
    try:
        while type(rows[0][0]) is list:
            if set(map(len, rows)) != {shape[-1]}:
                raise ValueError
            rows = list(chain.from_iterable(rows))
            shape.append(len(rows[0]))
        packed = b"".join(starmap(struct.Struct(f"{shape[-1]}d").pack, rows))
    except (IndexError, TypeError, struct.error):
        raise ValueError from None
    # `pack` takes nothing else but true and false, as 1 and 0. Each has six zero bytes in a row.
    if len(shape) > depth or (bytes(6) in packed and bool in map(type, chain.from_iterable(rows))):
        raise ValueError
    return np.frombuffer(packed).reshape(shape)
