"""The caller's side of the Open Inference Protocol: a request to bytes, and bytes to a result."""

from typing import Any

import numpy as np

from beamscore.formats import oip, tensors
from beamscore.method.ndarrays import Array
from beamscore.request import AnyRequest, is_measured
from beamscore.request.grid import GridRequest
from beamscore.request.limits import Limits
from beamscore.result import MEASUREMENTS, PER_MATRIX, PER_PORT, Result


def encode(request: AnyRequest) -> tuple[bytes, int]:
    """The body, and the length of its JSON."""
    parameters: dict[str, Any] = {"binary_data_output": True}
    inputs: dict[str, Array] = {}
    for name, value in request.fields().items():
        if name in ("y", "pilots") and not isinstance(value, str):
            inputs[name] = tensors.to_pairs(value)
        elif isinstance(value, np.ndarray) and value.size > 1:
            inputs[name] = value
        elif value is not None:
            parameters[name] = value.item() if isinstance(value, np.ndarray | np.generic) else value
    outputs = [{"name": name} for name in oip.OUTPUTS + MEASUREMENTS * is_measured(request)]
    header = {"outputs": outputs, "parameters": parameters}
    chunks, length = tensors.write(header, "inputs", inputs, inputs)
    return b"".join(chunks), length


def decode(body: bytes, length: str | None, request: AnyRequest) -> Result:
    header, outputs = tensors.read(body, length, "outputs", Limits())
    notes = tensors.parameters(header)
    texts, codes = (notes.pop(name, "").splitlines() for name in ("warnings", "warning_codes"))
    figures = {
        name: outputs[name].copy() if request.batch_shape else outputs[name].flat[0].item()
        for name in PER_MATRIX
    }
    if isinstance(request, GridRequest):
        figures["err_var"] = outputs["err_var"].copy()
    measurements = {}
    if is_measured(request):
        measurements = {name: outputs[name].copy() for name in PER_PORT}
        measurements["noise_cov"] = tensors.from_pairs("noise_cov", outputs["noise_cov"]).copy()
    codes += ["unknown"] * (len(texts) - len(codes))  # From a service that has none.
    return Result(
        h=tensors.from_pairs("h", outputs["h"]).copy(),
        **figures,
        model=header["model_name"],
        latency_ms={name.removeprefix("latency_ms_"): ms for name, ms in notes.items()},
        warnings=[warning.text for warning in request.warnings] + texts,
        warning_codes=[warning.code for warning in request.warnings] + codes,
        measurements=measurements,
    )
