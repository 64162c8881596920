"""A recipe: everything that decides what `fit` makes, as read from a TOML file."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt, model_validator

from beamscore.errors import InputError
from beamscore.method.schedule import Schedule
from beamscore_training.simulate import Simulation

Share = Annotated[float, Field(ge=0, le=1)]
NetworkName = Literal["corrector", "default", "paper", "robust", "wideband"]

FOR_GRIDS = "corrector", "wideband"


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Source(_Section):
    """One set of channels, simulated or from a file, and how often batches draw on it."""

    weight: PositiveFloat = 1.0
    simulate: Simulation | None = None
    file: str | None = None
    variable: str | None = None
    axes: str | None = None

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.simulate is None) == (self.file is None):
            raise ValueError("a source needs either `simulate` or `file`")
        return self


class Augment(_Section):
    """The share of the training data that gets each change. A random phase is always applied."""

    mirror: Share = Field(0.5, description="conjugate, and reverse either array")
    steer: Share = Field(0.5, description="turn both arrays by up to a bin")
    near_field: Share = Field(0.0, description="curve the wavefront at the receiving array")
    scatter: Share = Field(0.0, description="add i.i.d. scatter at −24 to −40 dB")
    crop: Share = Field(0.0, description="take a random sub-array")
    miscalibrate: Share = Field(0.0, description="give each antenna a phase error")
    rayleigh: Share = Field(0.0, description="replace with, or drown in, i.i.d. Rayleigh fading")
    echoes: Share = Field(
        0.0, description="grids: replace with a tapped delay line or a few echoes"
    )
    precode: Share = Field(0.0, description="grids: give each bundle of blocks its own precoder")


class Optimiser(_Section):
    """AdamW, and when to slow down and stop."""

    steps: PositiveInt = Field(20_000, description="most optimiser steps per restart")
    batch_size: PositiveInt = Field(32, description="channels per step and process")
    learning_rate: PositiveFloat = Field(2e-3, description="peak learning rate")
    weight_decay: float = Field(0.01, ge=0, description="AdamW's weight decay")
    muon: bool = Field(False, description="use Muon for the layers that are matrices")
    emphasis: float = Field(4.0, ge=0, description="c in the loss weight 1 + c·σ^1.24")
    validation_share: float = Field(0.05, gt=0, lt=1, description="channels held out")
    validate_every: PositiveInt = Field(500, description="steps between validations and saves")
    patience: PositiveInt = Field(4, description="stale validations that halve the learning rate")
    stop_after: PositiveInt = Field(12, description="stale validations that end a restart")
    restarts: PositiveInt = Field(1, description="train this many times and keep the best")
    seed: int = Field(0, ge=0, description="random seed")


class Recipe(_Section):
    """How one model is made."""

    network: NetworkName = "default"
    start_from: str | None = None
    schedule: Schedule = Schedule()
    optimiser: Optimiser = Optimiser()
    augment: Augment = Augment()
    sources: list[Source] = Field(min_length=1)

    @property
    def for_grids(self) -> bool:
        return self.network in FOR_GRIDS

    @model_validator(mode="after")
    def _sources_fit(self) -> Self:
        if any(s.simulate and s.simulate.paths != self.for_grids for s in self.sources):
            raise ValueError(
                "simulate with `paths = true` for the networks for grids, and no other"
            )
        return self


def read_fields(path: Path, extending: tuple[Path, ...] = ()) -> dict[str, Any]:
    """The fields of a recipe file. Files that it names are relative to it.

    With `extends = "other.toml"` it states only what differs: a section is merged option by
    option, and anything else, such as the list of sources, is replaced.
    """
    if path.resolve() in extending:
        raise InputError(f"{path} extends itself; remove one `extends` from the circle")
    try:
        fields = tomllib.loads(path.read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not a recipe in UTF-8 TOML: {error}") from error
    sources = fields.get("sources")
    for source in sources if isinstance(sources, list) else []:
        if isinstance(source, dict) and isinstance(source.get("file"), str):
            source["file"] = str(path.parent / source["file"])
    if "extends" not in fields:
        return fields
    base = read_fields(path.parent / str(fields.pop("extends")), (*extending, path.resolve()))
    for name, value in fields.items():
        both = isinstance(value, dict) and isinstance(base.get(name), dict)
        base[name] = base[name] | value if both else value
    return base
