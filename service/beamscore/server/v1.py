"""The /v1 routes: options in the query, a format chosen by the headers, and the list of models."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any
from urllib.parse import unquote

from fastapi import APIRouter
from pydantic import BaseModel

from beamscore import formats
from beamscore.errors import InputError
from beamscore.formats.base import Encoded, Format
from beamscore.method import kernels
from beamscore.request.limits import Limits
from beamscore.request.messages import quote
from beamscore.request.snapshot import SCALE_FIELDS
from beamscore.result import Result
from beamscore.runtime.model_info import ModelInfo
from beamscore.server.exchange import Exchange, Refusal
from beamscore.server.inference import Asked, Decode
from beamscore.server.registry import Registry

ESTIMATE, ESTIMATE_GRID = "/v1/estimate", "/v1/estimate-grid"
_NUMBERS = (*SCALE_FIELDS, "delta", "subcarrier_step", "n_sym", "bundle", "doppler")
_BY_TYPE = {kind.media_type: kind for kind in formats.FORMATS}
# What curl and MATLAB call any body unless told otherwise. The bytes themselves then decide.
_UNLABELLED = ("", "application/x-www-form-urlencoded", "application/octet-stream", "text/plain")


class ServedModel(ModelInfo):
    name: str
    device: str


class ServedModels(BaseModel):
    models: list[ServedModel]
    kernels: str


def router(registry: Registry) -> APIRouter:
    routes = APIRouter(tags=["v1"])

    @routes.get("/v1/models")
    async def models() -> ServedModels:
        """The models being served, each with its device, schedule and training; and the kernels."""
        served = registry.models.items()
        return ServedModels(
            models=[ServedModel(name=n, device=m.device, **dict(m.info)) for n, m in served],
            kernels=kernels.RUNNING,
        )

    return routes


def decoder(exchange: Exchange, grid: bool) -> Decode:
    """Check the query and the headers, before any of the body is read."""
    options = _query(exchange.scope["query_string"])
    labelled = _content_type(exchange.header(b"content-type"))
    accepted = _accepted(exchange.header(b"accept"))

    def decode(body: bytes, limits: Limits) -> Asked:
        if not body:
            raise InputError(f"the body is empty; send y as one of {', '.join(_BY_TYPE)}")
        kind = labelled or formats.recognise(body)
        reply = kind if kind in accepted else accepted[0]

        def encode(result: Result) -> Encoded:
            chunks, headers = reply.encode(result)
            return Encoded(chunks, [(b"content-type", reply.media_type.encode()), *headers])

        if grid and kind is formats.NPY:
            raise InputError("a .npy has no room for a grid's pilots; send Y and P in a .npz")
        request = formats.to_request(kind.decode(body, limits, grid), options, grid)
        return Asked(request, encode, reply is formats.JSON)

    return decode


@lru_cache(maxsize=64)
def _query(query: bytes) -> Mapping[str, Any]:
    options: dict[str, Any] = {}
    for pair in filter(None, query.decode("latin-1").split("&")):
        name, _, text = map(unquote, pair.partition("="))  # A plus stays one, as in 1e+05.
        if name in options:
            raise InputError(f"the query gives {quote(name)} twice; keep one")
        try:
            options[name] = float(text) if name in _NUMBERS else text
        except ValueError:
            raise InputError(
                f"{name} is {quote(text)} in the query; give one number, with a decimal point"
            ) from None
    return options


@lru_cache(maxsize=16)
def _content_type(header: str) -> Format | None:
    media_type = header.partition(";")[0].strip().lower()
    if media_type not in _BY_TYPE and media_type not in _UNLABELLED:
        raise Refusal(415, f"Content-Type is {quote(header)}; use one of {', '.join(_BY_TYPE)}")
    return _BY_TYPE.get(media_type)


@lru_cache(maxsize=16)
def _accepted(header: str) -> tuple[Format, ...]:
    """The formats that the caller likes best. One that it names beats one under a wildcard."""
    quality = {}
    for entry in (header or "*/*").lower().replace(" ", "").split(","):
        media_type, _, weight = entry.partition(";q=")
        try:
            quality[media_type.partition(";")[0]] = float(weight or 1)
        except ValueError:
            continue
    others = quality.get("application/*", quality.get("*/*", 0))
    others = max(others, quality.get("application/octet-stream", 0))
    ranks = {kind: (quality.get(name, others), name in quality) for name, kind in _BY_TYPE.items()}
    best = max(ranks.values())
    if not best[0] > 0:
        raise Refusal(406, f"Accept is {quote(header)}; allow one of {', '.join(_BY_TYPE)}")
    return tuple(kind for kind, rank in ranks.items() if rank == best)
