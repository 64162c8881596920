"""The estimator as an Open Inference Protocol model: its inputs, parameters and outputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beamscore.errors import InputError
from beamscore.formats import tensors
from beamscore.formats.base import Decoded, Encoded
from beamscore.request.limits import Limits
from beamscore.request.messages import quote
from beamscore.result import MEASUREMENTS, PER_MATRIX, Result

VERSION = "1"
OUTPUTS = ("h", *PER_MATRIX)
DEFAULT_OUTPUTS = ("h", "err_var")
# Parameters that stock clients add for Triton's scheduler, and that change no answer.
_IGNORED = ("priority", "timeout", "content_type", "headers")


@dataclass(frozen=True)
class Reply:
    """What a request asks of its reply."""

    id: str | None
    named: dict[str, bool]  # The outputs that it names, and whether each is wanted in binary.
    binary: bool  # The same, if it names none.

    def outputs(self, measured: bool) -> dict[str, bool]:
        """Raises if it names a measurement, and there will be none."""
        for name in self.named:
            if name in MEASUREMENTS and not measured:
                raise InputError(f"the output {name} needs a grid, and the parameter measure: true")
        return self.named or dict.fromkeys(DEFAULT_OUTPUTS + MEASUREMENTS * measured, self.binary)

    def encode(self, result: Result) -> Encoded:
        header: dict[str, Any] = {"model_name": result.model, "model_version": VERSION}
        if self.id is not None:
            header["id"] = self.id
        header["parameters"] = {f"latency_ms_{s}": ms for s, ms in result.latency_ms.items()}
        if result.warnings:
            header["parameters"]["warnings"] = "\n".join(result.warnings)
            header["parameters"]["warning_codes"] = "\n".join(result.warning_codes)
        outputs, arrays = self.outputs(bool(result.measurements)), {}
        for name in outputs:
            array = np.atleast_1d(
                getattr(result, name) if name in OUTPUTS else result.measurements[name]
            )
            arrays[name] = tensors.to_pairs(array) if array.dtype.kind == "c" else array
        binary = [name for name, wanted in outputs.items() if wanted]
        chunks, length = tensors.write(header, "outputs", arrays, binary)
        if not binary:
            return Encoded(chunks, [(b"content-type", b"application/json")])
        framing = (tensors.HEADER_LENGTH.encode(), b"%d" % length)
        return Encoded(chunks, [(b"content-type", b"application/octet-stream"), framing])


def decode(body: bytes, header_length: str | None, limits: Limits) -> tuple[Decoded, Reply]:
    header, inputs = tensors.read(body, header_length, "inputs", limits)
    fields: dict[str, Any] = {
        name: tensors.from_pairs(name, array) if name in ("y", "pilots") else array
        for name, array in inputs.items()
    }
    parameters = tensors.parameters(header)
    binary = bool(parameters.pop("binary_data_output", False))
    for name, value in parameters.items():
        if name in fields:
            raise InputError(f"{name} is both an input and a parameter; keep one")
        if name not in _IGNORED:
            fields[name] = value

    outputs = {
        entry["name"]: bool(tensors.parameters(entry).get("binary_data", binary))
        for entry in tensors.entries(header, "outputs")
    }
    for name in outputs:
        if name not in (known := OUTPUTS + MEASUREMENTS):
            raise InputError(f"unknown output {quote(name)}; the outputs are {', '.join(known)}")
    identifier = header.get("id")
    if identifier is not None and not (isinstance(identifier, str) and _encodable(identifier)):
        raise InputError("id must be a string")
    return Decoded(fields), Reply(identifier, outputs, binary)


def _encodable(text: str) -> bool:
    return text.encode(errors="replace").decode() == text
