"""JSON: the options as keys, and a complex array as {"re": …, "im": …}, nested by rows."""

import numpy as np
import orjson

from beamscore.errors import InputError
from beamscore.formats import json_arrays
from beamscore.formats.base import Decoded, Encoded
from beamscore.method.ndarrays import Array, Complex
from beamscore.request.limits import Limits
from beamscore.request.messages import dimensions
from beamscore.result import PER_MATRIX, Result

_FORM = '{"re": [[...]], "im": [[...]]}'


def decode(body: bytes, limits: Limits, grid: bool = False) -> Decoded:
    fields = json_arrays.loads(body, limits)
    for name in ("y", "pilots"):
        value = fields.get(name)
        if value is not None and not (name == "pilots" and isinstance(value, str)):
            fields[name] = _complex(name, value)
    noise_var = fields.get("noise_var")
    if type(noise_var) in (np.ndarray, int, float) and not np.all(noise_var):
        raise InputError(
            "noise_var must be positive in JSON, since Octave's jsonencode writes a tiny number as "
            "0; scale y up, send a .mat file, or leave it out to have it estimated"
        )
    return Decoded(fields)


def encode(result: Result) -> Encoded:
    chunks = [b"{"]
    figures = {name: getattr(result, name) for name in ("h", *PER_MATRIX)}
    for name, values in (figures | result.measurements).items():
        chunks += [b'"%s":' % name.encode(), *_dumped(values), b","]
    rest = {
        "model": result.model,
        "warnings": result.warnings,
        "warning_codes": result.warning_codes,
    }
    latency = {stage: round(ms, 4) for stage, ms in result.latency_ms.items()}
    return Encoded([*chunks, orjson.dumps({**rest, "latency_ms": latency})[1:]])


def _dumped(values: Array | float) -> list[bytes]:
    """NaN becomes null."""
    if not isinstance(values, np.ndarray):
        return [orjson.dumps(values)]
    if values.dtype.kind == "c":
        return [b'{"re":', *_dumped(values.real), b',"im":', *_dumped(values.imag), b"}"]
    return list(json_arrays.dump_array(values))


def _complex(name: str, value: object) -> Complex:
    if isinstance(value, np.ndarray | int | float):
        raise InputError(
            f"{name} has no imaginary parts: JSON has no complex numbers, and Octave's jsonencode "
            f"drops them unasked. Send it as {_FORM}, which is struct('re', real(X), 'im', imag(X))"
        )
    if not isinstance(value, dict) or value.keys() != {"re", "im"}:
        raise InputError(f"{name} must be {_FORM}, with those two keys and no others")
    if not all(type(part) in (np.ndarray, int, float) for part in value.values()):
        raise InputError(f"re and im of {name} must each be a number, or rows of numbers")
    real, imaginary = np.asarray(value["re"]), np.asarray(value["im"])
    if real.shape != imaginary.shape:
        raise InputError(
            f"{name} has re of {dimensions(real.shape)} and im of {dimensions(imaginary.shape)}; "
            "give both the same shape"
        )
    array = np.empty(real.shape, complex)
    array.real, array.imag = real, imaginary
    return array
