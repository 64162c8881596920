"""The state of a training run on disk: tensors and plain values, never pickled code."""

import math
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from beamscore.errors import InputError
from beamscore.formats.atomic import replace_atomically
from beamscore_training.recipe import Recipe

FORMAT_VERSION = 3  # Versions 1 and 2 are the same, with fewer networks and options.
Weights = dict[str, Tensor]


@dataclass
class Restart:
    """One training from fresh weights, as far as it has come."""

    index: int = 0
    step: int = 0
    slowdown: float = 1.0
    stale: int = 0
    lowest_loss: float = math.inf
    weights: Weights | None = None
    optimiser: dict[str, Any] | None = None


@dataclass
class Checkpoint:
    """A run: its recipe, the restart in hand, and the best weights of any restart so far."""

    recipe: Recipe
    data_digest: str
    restart: Restart = field(default_factory=Restart)
    best_weights: Weights | None = None
    best: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)

    def save(self, path: Path) -> None:
        fields = vars(self) | {
            "format_version": FORMAT_VERSION,
            "recipe": self.recipe.model_dump(),
            "restart": vars(self.restart),
        }
        with replace_atomically(path) as file:
            torch.save(fields, file)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        with path.open("rb") as file:
            try:
                fields = dict(torch.load(file, map_location="cpu", weights_only=True))
                version = fields.pop("format_version")
            except (pickle.PickleError, RuntimeError, EOFError, LookupError, TypeError) as error:
                raise InputError(
                    f"{path} is not a checkpoint; give the file that `beamscore-train fit` wrote"
                ) from error
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has checkpoint format version {version}, and this beamscore reads up to "
                f"{FORMAT_VERSION}; upgrade beamscore"
            )
        fields["recipe"] = Recipe(**fields["recipe"])
        fields["restart"] = Restart(**fields["restart"])
        return cls(**fields)
