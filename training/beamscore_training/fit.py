"""The training loop: seeded, resumable, best of N restarts, and data-parallel under torchrun."""

import copy
import hashlib
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from beamscore.errors import InputError
from beamscore_training import networks, objectives
from beamscore_training.checkpoint import Checkpoint, Restart
from beamscore_training.objectives import Objective
from beamscore_training.optimisers import Steps
from beamscore_training.processes import Processes
from beamscore_training.recipe import Optimiser, Recipe
from beamscore_training.sources import AnyPool

_VALIDATION_BATCHES = 48
_WARM_UP = 0.02  # Shares of the steps, at the start and the end.
_COOL_DOWN = 0.6


def fit(recipe: Recipe, pools: Sequence[AnyPool], path: Path, processes: Processes) -> Checkpoint:
    """Train as `recipe` says, saving to `path`, and carry on from `path` if it exists."""
    run = _resume(recipe, pools, path)
    parts = [pool.split(recipe.optimiser.validation_share) for pool in pools]
    training, validation = (
        objectives.make(recipe, [part[i] for part in parts], processes.device) for i in (0, 1)
    )
    while run.restart.index < recipe.optimiser.restarts:
        _train(run, training, validation, path, processes)
    return run


def _resume(recipe: Recipe, pools: Sequence[AnyPool], path: Path) -> Checkpoint:
    digest = hashlib.sha256()
    for pool in pools:
        digest.update(np.ascontiguousarray(pool.channels).data)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        return Checkpoint(recipe, digest.hexdigest())
    run = Checkpoint.load(path)
    if (run.recipe, run.data_digest) != (recipe, digest.hexdigest()):
        raise InputError(
            f"{path} belongs to a run with other options or channels; repeat that run's "
            "command to resume it, or choose another output"
        )
    return run


def _train(
    run: Checkpoint, training: Objective, validation: Objective, path: Path, processes: Processes
) -> None:
    """Run the restart in hand to its end."""
    recipe, options, state = run.recipe, run.recipe.optimiser, run.restart
    torch.manual_seed(options.seed + state.index)
    network = networks.build(recipe, state.weights).to(processes.device)
    optimiser = Steps(network, options)
    if state.optimiser:
        optimiser.load_state_dict(state.optimiser)
    shared = processes.share(network)
    with tqdm(
        desc=f"fit {state.index + 1}/{options.restarts}",
        total=options.steps,
        initial=state.step,
        unit="step",
        mininterval=2,
        disable=not processes.leads,
    ) as progress:
        while run.restart is state:
            rng = np.random.default_rng([options.seed, state.index, state.step, processes.rank])
            network.zero_grad()
            loss, size = training(shared, rng)
            # A batch of tiny arrays has a noisy gradient, and counts for less.
            torch.autograd.backward(math.sqrt(size) * loss)
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.take(_learning_rate(options, state))
            state.step += 1
            progress.update()
            if state.step % options.validate_every == 0 or state.step == options.steps:
                value = processes.agree(_validate(network, validation, options))
                state.weights = copy.deepcopy(network.state_dict())
                state.optimiser = optimiser.state_dict()
                _record(run, value)
                progress.set_postfix(validation=f"{value:.5f}", refresh=False)
                if processes.leads:
                    run.save(path)


def _learning_rate(options: Optimiser, state: Restart) -> float:
    done = (state.step + 0.5) / options.steps
    return options.learning_rate * state.slowdown * min(done / _WARM_UP, 1, (1 - done) / _COOL_DOWN)


@torch.no_grad()
def _validate(network: nn.Module, validation: Objective, options: Optimiser) -> float:
    """On the same batches every time."""
    rng = np.random.default_rng(options.seed)
    found = [validation(network, rng) for _ in range(min(_VALIDATION_BATCHES, options.steps))]
    return float(
        np.average([loss.item() for loss, _ in found], weights=[size for _, size in found])
    )


def _record(run: Checkpoint, value: float) -> None:
    """Act on a validation loss: keep the best weights, slow down on a plateau, stop early."""
    state, options = run.restart, run.recipe.optimiser
    if not math.isfinite(value):
        raise InputError(f"training diverged by step {state.step}; lower the learning rate")
    run.history.append({"restart": state.index, "step": state.step, "validation_loss": value})
    if value < run.best.get("validation_loss", math.inf):
        run.best, run.best_weights = run.history[-1], state.weights
    state.stale = 0 if value < state.lowest_loss else state.stale + 1
    state.lowest_loss = min(state.lowest_loss, value)
    if state.stale and state.stale % options.patience == 0:
        state.slowdown /= 2
    if state.step == options.steps or state.stale >= options.stop_after:
        run.restart = Restart(state.index + 1)
