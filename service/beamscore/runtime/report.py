"""Estimates in the caller's shapes, with any reasons to doubt them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from beamscore.method.ndarrays import TINY, Array, Complex, Integer, Real, anywhere
from beamscore.request import AnyRequest
from beamscore.request.grid import GridRequest
from beamscore.result import Result
from beamscore.runtime.model import Model
from beamscore.runtime.notices import Evidence, notices


@dataclass(slots=True)
class Merged(Result):
    """The result of a merged request. Each caller's warnings are yet to be drawn from it."""

    evidence: Evidence = field(kw_only=True)

    def part(self, model: Model, request: AnyRequest, items: slice) -> Result:
        """One caller's. Its arrays are copies, so that it keeps nobody else's in memory."""
        arrays = self.h, self.k_hat, self.noise_var, self.err_var
        h, k_hat, noise_var, err_var = [np.asarray(array)[items].copy() for array in arrays]
        measured = {name: values[items].copy() for name, values in self.measurements.items()}
        share = request.count / len(self.h)
        latency = {name: share * ms for name, ms in self.latency_ms.items()}
        evidence = self.evidence.part(items)
        return report(model, request, h, k_hat, noise_var, err_var, evidence, latency, measured)


def report(
    model: Model,
    request: AnyRequest,
    h: Complex,
    k_hat: Integer,
    noise_var: Real,
    err_var: Real,
    evidence: Evidence,
    latency: dict[str, float],
    measurements: Mapping[str, Array] | None = None,
) -> Result:
    """The first axis of each array counts items, but for those of a lone matrix."""
    batch, grid = request.batch_shape, isinstance(request, GridRequest)
    delta = request.options.delta or model.info.schedule.levels
    h = h.astype(request.y.dtype, copy=False).reshape(batch + request.channel_shape)

    def shaped(figure: Any) -> Any:
        return figure.reshape(batch) if batch else figure.item()

    start = shaped(k_hat)
    figures = start, (start + (delta - 1)) // delta, shaped(noise_var), shaped(evidence.snr_db)
    err_var = err_var.reshape(batch + err_var.shape[1:]) if grid else shaped(err_var)
    if request.merged:
        result: Result = Merged(h, *figures, err_var, model.name, latency, [], evidence=evidence)
    else:
        result, warnings = Result(h, *figures, err_var, model.name, latency, []), request.warnings
        if anywhere(evidence.findings):
            nouns = ("grid", "grids") if grid else ("matrix", "matrices")
            implied = evidence.snr_db + 10 * np.log10((noise_var + TINY) / (evidence.given + TINY))
            warnings = warnings + notices(evidence._replace(snr_db=implied), *nouns)
        for code, text in warnings:
            result.warning_codes.append(code)
            result.warnings.append(text)
    for name, values in measurements.items() if measurements else ():
        result.measurements[name] = values.reshape(batch + values.shape[1:])
    return result
