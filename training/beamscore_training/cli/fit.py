"""Train a network by denoising score matching. The same command resumes a stopped run.

Give channel files, or a recipe. With neither, the network's shipped recipe is used. Flags
override the recipe.
"""

import argparse
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from beamscore.cli.command import add_flags, given
from beamscore.method.schedule import Schedule
from beamscore.runtime import catalog
from beamscore.runtime.model import Model
from beamscore_training import processes, sources
from beamscore_training.cli import flags
from beamscore_training.fit import fit
from beamscore_training.networks import NETWORKS
from beamscore_training.recipe import FOR_GRIDS, Augment, Optimiser, Recipe, read_fields

_SECTIONS: dict[str, type[BaseModel]] = {
    "schedule": Schedule,
    "optimiser": Optimiser,
    "augment": Augment,
}
# A trained model needs only a nudge, and forgets other channels if it is pushed far.
_FINE_TUNING = {"steps": 2000, "learning_rate": 3e-4, "validate_every": 200}
_GRID_BATCH = {"batch_size": 6}  # A grid is worth many snapshots.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("channels", nargs="*", type=Path, help=".npy, .npz or .mat files of channels, at any scale")
    add("-o", "--output", type=Path, required=True, help="the checkpoint, such as runs/site.pt")
    add("--recipe", type=Path, help="a TOML recipe, such as models/default.toml")
    add("--network", choices=NETWORKS, help="(default: default)")
    add(
        "--start-from",
        metavar="MODEL",
        help=f"a model's name or .onnx file to train further, by default with {_FINE_TUNING}",
    )
    flags.add_layout(parser)
    flags.add_device(parser)
    flags.add_cache(parser)
    for section in _SECTIONS.values():
        add_flags(parser, section)


def run(args: argparse.Namespace) -> None:
    recipe = _recipe(args)
    with processes.join(args.device) as group:
        with group.leader_first():
            pools = [
                sources.load(source, args.cache, recipe.for_grids) for source in recipe.sources
            ]
        best = fit(recipe, pools, args.output, group).best
    if group.leads:
        print(
            f"wrote {args.output}: validation loss {best['validation_loss']:.5f} at step "
            f"{best['step']} of restart {best['restart'] + 1}"
        )


def _recipe(args: argparse.Namespace) -> Recipe:
    fields: dict[str, Any] = {}
    if args.start_from:
        info = Model(catalog.locate(args.start_from), "cpu").info
        fields = {"network": info.network, "schedule": info.schedule.model_dump()}
        fields["optimiser"] = _FINE_TUNING
    network = args.network or fields.get("network", catalog.DEFAULT)
    if network in FOR_GRIDS and (args.channels or args.start_from):
        fields["optimiser"] = fields.get("optimiser", {}) | _GRID_BATCH
    if args.recipe:
        fields |= read_fields(args.recipe)
    elif not args.channels:
        shipped = catalog.WIDEBAND if network in FOR_GRIDS else network
        fields = read_fields(catalog.SHIPPED / f"{shipped}.toml") | fields
    if args.channels:
        layout = {"variable": args.variable, "axes": args.axes}
        fields["sources"] = [{"file": str(path), **layout} for path in args.channels]
    fields |= {
        name: getattr(args, name) for name in ("network", "start_from") if getattr(args, name)
    }
    fields = Recipe(**fields).model_dump()
    for name, section in _SECTIONS.items():
        fields[name] |= given(args, section)
    return Recipe(**fields)
