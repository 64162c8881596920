"""The schema of the estimate routes, which bypass FastAPI's router and so its generator."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt
from pydantic.json_schema import models_json_schema

from beamscore import formats
from beamscore.request.options import GridOptions, Options
from beamscore.server.v1 import ESTIMATE, ESTIMATE_GRID

Numbers = float | list[Any]
_ERRORS = {
    400: "The request is wrong",
    401: "The API key is missing or wrong",
    404: "No such model",
    406: "No format that Accept allows",
    408: "The upload stalled",
    413: "Over a limit",
    414: "The URL is too long",
    415: "Unknown Content-Type or Content-Encoding",
    431: "The headers are too long",
    503: "Overloaded; see Retry-After",
    504: "Past the deadline",
}
_EXAMPLE = {
    "y": {
        "re": [[1.48, -0.09], [0.11, 0.05], [-1.37, 0.12], [-0.06, -0.1]],
        "im": [[0.07, 0.04], [1.33, -0.12], [0.1, 0.03], [-1.45, 0.08]],
    },
    "pilots": "dft",
    "noise_var": 0.02,
}
_GRID_EXAMPLE = {
    "y": {"re": [[[0.9, 0.0] * 6]], "im": [[[0.3, 0.0] * 6]]},
    "pilots": {"re": [[[1, 0] * 6]], "im": [[[0, 0] * 6]]},
    "noise_var": 0.01,
}
_TENSORS_EXAMPLE = {
    "inputs": [{"name": "y", "datatype": "FP32", "shape": [2, 1, 2], "data": [1, 0.1, 0, 0.9]}],
    "parameters": {"pilots": "identity", "noise_var": 0.02},
}


class ComplexArray(BaseModel):
    """Real and imaginary parts of one shape, nested by rows."""

    model_config = ConfigDict(extra="forbid")
    re: Numbers
    im: Numbers


class _Request(Options):
    model_config = ConfigDict(extra="forbid")
    noise_var: PositiveFloat | list[Any] | None = Field(
        None, description="Per complex entry of y; a scalar, or one per matrix or grid."
    )
    antenna_noise_var: list[Any] | None = Field(
        None, description="In place of noise_var, where antennas differ: [n_rx] or [..., n_rx]."
    )


class GridRequest(_Request, GridOptions):
    """y[r, s, f] = Σ_t h[r, t, s, f]·pilots[t, s, f] + noise, wherever a port has a pilot."""

    y: ComplexArray = Field(description="[..., n_rx, n_sym, n_sc]; data elements are ignored.")
    pilots: ComplexArray = Field(
        description="[n_tx, n_sym, n_sc], or one for each grid; zero where a port has none."
    )
    tones: str | list[int] | None = Field(
        None, description="Each column's frequency in subcarriers; in the query, such as -2,-1,1,2."
    )
    symbols: str | list[int] | None = Field(
        None, description="The symbols to return, counting from 0; in the query, such as 2,11."
    )
    subcarrier_step: PositiveInt | None = Field(None, description="Return every so many.")
    pilot_symbols: list[int] | None = Field(
        None,
        description="The symbols that y and pilots hold, if those without pilots are left out.",
    )
    n_sym: PositiveInt | None = Field(None, description="With pilot_symbols: how many there are.")


class EstimateRequest(_Request):
    """Y = H P + N. Any two of noise_var, channel_power and snr_db fix the scale."""

    y: ComplexArray = Field(description="[..., n_rx, n_p]; leading axes are a batch.")
    pilots: Literal["dft", "identity"] | ComplexArray | None = Field(
        None, description="[n_tx, n_p], or one per matrix. Required, here or in the query."
    )
    channel_power: PositiveFloat | list[Any] | None = Field(
        None, description="The mean of abs(H)² per entry."
    )
    snr_db: Numbers | None = Field(
        None, description="channel_power over the noise variance after decorrelation."
    )


class EstimateReply(BaseModel):
    """Per-matrix figures are scalars for one matrix or grid, and lists for a batch.

    A grid's h is [..., n_rx, n_tx, n_sym, n_sc], and its err_var has 1 in place of n_rx. With
    `measure`, power to doppler_spread are [..., n_tx], and null where the pilots cannot show them.
    """

    h: ComplexArray
    k_hat: int | list[Any]
    steps: int | list[Any]
    noise_var: Numbers
    snr_db: Numbers
    err_var: Annotated[Numbers, Field(description="The expected mean of abs(h − H)².")]
    power: list[Any] | None = Field(None, description="The mean of abs(H)² where a port sends.")
    delay: list[Any] | None = Field(None, description="In cycles per subcarrier.")
    delay_spread: list[Any] | None = Field(None, description="In cycles per subcarrier.")
    frequency_offset: list[Any] | None = Field(None, description="In cycles per symbol.")
    doppler_spread: list[Any] | None = Field(None, description="In cycles per symbol.")
    noise_cov: ComplexArray | None = Field(
        None, description="[..., n_rx, n_rx], of noise and interference together."
    )
    model: str
    warnings: list[str]
    warning_codes: list[str]
    latency_ms: dict[str, float]


class Error(BaseModel):
    detail: str = Field(description="The cause and the remedy.")


class InferenceError(BaseModel):
    error: str = Field(description="The cause and the remedy.")


def add_estimate_routes(schema: dict[str, Any]) -> None:
    models = (EstimateRequest, GridRequest, EstimateReply, Error, InferenceError)
    references, definitions = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/components/schemas/{model}"
    )
    request, grid_request, reply, error, inference_error = references.values()
    schema.setdefault("components", {}).setdefault("schemas", {}).update(definitions["$defs"])
    binary = {
        kind.media_type: {"schema": {"type": "string", "format": "binary"}}
        for kind in formats.FORMATS
    }
    estimates = {}
    for path, summary, body, example in (
        (ESTIMATE_GRID, "Estimate a resource grid", grid_request, _GRID_EXAMPLE),
        (ESTIMATE, "Estimate snapshots", request, _EXAMPLE),
    ):
        fields = definitions["$defs"][body["$ref"].rpartition("/")[2]]["properties"]
        query = [
            {"name": name, "in": "query", "description": field["description"], "schema": first}
            for name, field in fields.items()
            if (first := field.get("anyOf", [{}])[0]).get("type", "array") != "array"
        ]
        sent = binary | {formats.JSON.media_type: {"schema": body, "example": example}}
        if path == ESTIMATE_GRID:
            del sent[formats.NPY.media_type]
        answered = binary | {formats.JSON.media_type: {"schema": reply}}
        estimates[path] = _operation(summary, "v1", query, sent, answered, error)
    name = {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}
    infer = _operation(
        "Infer",
        "Open Inference Protocol",
        [name | {"example": "default"}],
        {formats.JSON.media_type: {"schema": {"type": "object"}, "example": _TENSORS_EXAMPLE}},
        {formats.JSON.media_type: {}, "application/octet-stream": {}},
        inference_error,
    )
    schema["paths"] = {**estimates, **schema["paths"], "/v2/models/{name}/infer": infer}


def _operation(
    summary: str, tag: str, parameters: object, request: object, reply: object, error: object
) -> dict[str, Any]:
    failures = {
        str(status): {"description": text, "content": {formats.JSON.media_type: {"schema": error}}}
        for status, text in _ERRORS.items()
    }
    return {
        "post": {
            "summary": summary,
            "tags": [tag],
            "parameters": parameters,
            "requestBody": {"required": True, "content": request},
            "responses": {"200": {"description": "The estimate", "content": reply}, **failures},
        }
    }
