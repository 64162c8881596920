"""The /v2 routes: the Open Inference Protocol, as Triton and KServe clients speak it."""

import re
from typing import Any

from fastapi import APIRouter
from fastapi import Request as HttpRequest

from beamscore import __version__, formats
from beamscore.errors import InputError, UnknownModelError
from beamscore.formats import oip, tensors
from beamscore.request import is_measured
from beamscore.request.limits import Limits
from beamscore.request.messages import quote
from beamscore.runtime.model import Model
from beamscore.server.exchange import Exchange, Refusal
from beamscore.server.inference import Asked, Decode
from beamscore.server.registry import Registry

INFER = re.compile(r"/v2/models/([^/]+)(?:/versions/([^/]+))?/infer")
_INPUTS = {"y": [-1, -1, -1, 2], "pilots": [-1, -1, 2], "noise_var": [-1]}
_OUTPUTS = {"h": ("FP32", [-1, -1, -1, 2]), "err_var": ("FP64", [-1])}
_GRID_INPUTS = {"y": [-1, -1, -1, -1, 2], "pilots": [-1, -1, -1, 2], "noise_var": [-1]}
_GRID_OUTPUTS = {"h": ("FP32", [-1, -1, -1, -1, -1, 2]), "err_var": ("FP32", [-1, 1, -1, -1, -1])}


def decoder(exchange: Exchange, registry: Registry, name: str, version: str | None) -> Decode:
    grid = _find(registry, name, version).info.for_grids
    if exchange.scope["query_string"]:
        raise InputError("/v2 takes no query; give the options as the request's parameters")
    header_length = exchange.header(tensors.HEADER_LENGTH.encode())

    def decode(body: bytes, limits: Limits) -> Asked:
        decoded, reply = oip.decode(body, header_length, limits)
        request = formats.to_request(decoded, {"model": name}, grid)
        return Asked(request, reply.encode, _as_text(reply.outputs(is_measured(request))))

    return decode


def router(registry: Registry) -> APIRouter:
    routes = APIRouter(tags=["Open Inference Protocol"])

    @routes.get("/v2")
    async def server() -> dict[str, Any]:
        extensions = ["binary_tensor_data", "model_configuration", "parameters"]
        return {"name": "beamscore", "version": __version__, "extensions": extensions}

    @routes.get("/v2/health/live")
    async def live() -> dict[str, bool]:
        return {"live": True}

    @routes.get("/v2/health/ready", responses={400: {"description": "A model is not loaded"}})
    async def ready() -> dict[str, bool]:
        """Every model is loaded and warm."""
        if names := registry.not_ready():  # The protocol's word for "false" is a 4xx.
            raise Refusal(400, f"the models {quote(names)} are not loaded; see the service's log")
        return {"ready": True}

    def named(name: str, request: HttpRequest) -> str:
        return _find(registry, name, request.path_params.get("version")).name

    def signature(name: str) -> tuple[dict[str, list[int]], dict[str, tuple[str, list[int]]]]:
        return (
            (_GRID_INPUTS, _GRID_OUTPUTS)
            if registry.get(name).info.for_grids
            else (_INPUTS, _OUTPUTS)
        )

    async def model_metadata(name: str, request: HttpRequest) -> dict[str, Any]:
        inputs, outputs = signature(name)
        return {
            "name": named(name, request),
            "versions": [oip.VERSION],
            "platform": "onnxruntime_onnx",
            "inputs": [{"name": n, "datatype": "FP32", "shape": s} for n, s in inputs.items()],
            "outputs": [{"name": n, "datatype": t, "shape": s} for n, (t, s) in outputs.items()],
        }

    async def model_ready(name: str, request: HttpRequest) -> dict[str, Any]:
        return {"name": named(name, request), "ready": True}

    async def model_config(name: str, request: HttpRequest) -> dict[str, Any]:
        inputs, outputs = signature(name)
        return {
            "name": named(name, request),
            "platform": "onnxruntime_onnx",
            "max_batch_size": 0,
            "input": [
                {"name": n, "data_type": "TYPE_FP32", "dims": s, "optional": n != "y"}
                for n, s in inputs.items()
            ],
            "output": [
                {"name": n, "data_type": f"TYPE_{t}", "dims": s} for n, (t, s) in outputs.items()
            ],
        }

    missing: dict[int | str, dict[str, Any]] = {404: {"description": "No such model"}}
    for tail, handler in (("", model_metadata), ("/ready", model_ready), ("/config", model_config)):
        routes.get("/v2/models/{name}" + tail, responses=missing)(handler)
        routes.get("/v2/models/{name}/versions/{version}" + tail, include_in_schema=False)(handler)
    return routes


def _as_text(binary: dict[str, bool]) -> bool:
    """Whether an output that may be large goes as JSON."""
    return not (binary.get("h", True) and binary.get("noise_cov", True))


def _find(registry: Registry, name: str, version: str | None) -> Model:
    model = registry.get(name)
    if version not in (None, oip.VERSION):
        raise UnknownModelError(f"unknown version {quote(version)}; each model has only version 1")
    return model
