"""What `fit` minimises on each kind of channel: one batch, drawn afresh, and its loss."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from beamscore.method.schedule import Levels
from beamscore_training import batches, networks
from beamscore_training.grids import examples
from beamscore_training.grids.loss import loss as grid_loss
from beamscore_training.loss import loss
from beamscore_training.recipe import Recipe

# The loss of a batch that depends on the generator alone, and its size beside a full batch's.
Objective = Callable[[nn.Module, np.random.Generator], tuple[Tensor, float]]


def make(recipe: Recipe, pools: Sequence[Any], device: torch.device) -> Objective:
    options, levels = recipe.optimiser, Levels(recipe.schedule)
    beamspace = networks.NETWORKS[recipe.network].beamspace
    # oneDNN plans each new shape at length, and no two grids have the same.
    torch.backends.mkldnn.enabled = beamspace != "angle-delay"  # type: ignore[assignment]

    def on_grids(network: nn.Module, rng: np.random.Generator) -> tuple[Tensor, float]:
        drawn = (
            examples.draw(pools, recipe.augment, levels, rng) for _ in range(options.batch_size)
        )
        sigma = torch.tensor(levels.sigma, dtype=torch.float32)
        losses = [grid_loss(network, one, sigma, device) for some in drawn for one in some]
        return torch.stack(losses).sum() / options.batch_size, 1.0

    if beamspace == "angle-delay":
        return on_grids

    def on_snapshots(network: nn.Module, rng: np.random.Generator) -> tuple[Tensor, float]:
        batch = batches.draw(pools, recipe, beamspace, rng)
        batch = batches.Batch(*(tensor.to(device) for tensor in batch))
        full = options.batch_size * math.prod(pools[0].channels.shape[1:])
        return loss(network, batch, options.emphasis), batch.x.numel() / (2 * full)

    return on_snapshots
