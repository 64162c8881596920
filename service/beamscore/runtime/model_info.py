"""What a model file says of itself, as JSON values in its ONNX metadata."""

import json
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, ValidationError

from beamscore.errors import ModelError
from beamscore.method.schedule import Schedule
from beamscore.method.snapshot.beamspace import Kind
from beamscore.request.limits import MAX_ANTENNAS

FORMAT_VERSION = 3  # Version 1 has no models for grids, and those of 2 take one grid at a time.
Beamspace = Kind | Literal["angle-delay"]


class ModelInfo(BaseModel):
    """How to run a model, and how it was made."""

    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    network: str
    schedule: Schedule
    beamspace: Beamspace
    scale_free: bool = Field(False, description="The network sees x/σ_k alone.")
    max_rx: PositiveInt = MAX_ANTENNAS
    max_tx: PositiveInt = MAX_ANTENNAS
    windows: list[list[list[float]]] | None = Field(
        None, description="Of a network for snapshots whose views are made outside its graph."
    )
    training: dict[str, Any] = {}

    @property
    def for_grids(self) -> bool:
        return self.beamspace == "angle-delay"

    def to_metadata(self) -> dict[str, str]:
        return {key: json.dumps(value) for key, value in self.model_dump(exclude_none=True).items()}

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str], file: str) -> "ModelInfo":
        remedy = "make it with `beamscore-train export`"
        version = metadata.get("format_version", "")
        if not version.isdecimal():
            raise ModelError(f"{file} has no beamscore format version in its metadata; {remedy}")
        if int(version) > FORMAT_VERSION:
            raise ModelError(
                f"{file} has model format version {version}, and this beamscore reads up to "
                f"{FORMAT_VERSION}; upgrade beamscore"
            )
        try:
            return cls(**{k: json.loads(v) for k, v in metadata.items() if k in cls.model_fields})
        except (json.JSONDecodeError, ValidationError) as error:
            raise ModelError(f"{file} has damaged metadata; {remedy}. {error}") from None
