"""From a checkpoint to one self-contained ONNX file that gives PyTorch's answers."""

import logging
import tempfile
import warnings
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from beamscore import __version__
from beamscore.errors import InputError, ModelError
from beamscore.formats.atomic import replace_atomically
from beamscore.method.grid.denoise.context import CONTEXT
from beamscore.method.grid.denoise.features import Views, features
from beamscore.method.ndarrays import Array
from beamscore.request.limits import MAX_ANTENNAS, MAX_PORTS
from beamscore.request.messages import dimensions
from beamscore.runtime import format_2
from beamscore.runtime.model import Model
from beamscore.runtime.model_info import ModelInfo
from beamscore_training import networks, warm_start
from beamscore_training.checkpoint import Checkpoint
from beamscore_training.networks.base import Network
from beamscore_training.networks.default import Default
from beamscore_training.networks.unet import UNet

_CHECKED_SHAPES = (
    (1, 64, 16),
    (3, 32, 4),
    (2, 1, 1),
    (2, 64, 1),
    (1, 7, 5),
    (1, 3, 10),
    (1, 256, 64),
)
_CHECKED_GRIDS = (
    (1, 4, 2, 1, 64, 80),
    (3, 2, 2, 4, 4, 58),
    (1, 1, 2, 1, 1, 2),
    (2, 3, 2, 7, 1, 6),
)
_SNAPSHOT_AXES = {0: "batch", 2: "n_rx", 3: "n_tx"}, {0: "batch"}
_GRID_AXES = (
    {0: "all_streams", 2: "beams", 3: "pairs"},
    {0: "grids", 2: "beams", 3: "pairs"},
    {0: "all_streams", 3: "delays"},
    {0: "grids", 2: "beams", 3: "streams"},
    {0: "all_streams"},
    {0: "all_streams"},
)
_FORMAT_2_AXES = {0: "streams", 2: "eigenvectors", 3: "angles", 4: "delays"}, None, {1: "delays"}
_AXES = {2: _FORMAT_2_AXES, 3: _GRID_AXES}
_TOLERANCE = 2e-3  # Of an output's largest entry, or of 1.


class _Gains(nn.Module):
    """The graph of a network whose features a kernel makes. They already hold all that k says."""

    def __init__(self, unet: UNet) -> None:
        super().__init__()
        self.unet = unet

    def forward(self, features: Tensor, k: Tensor) -> Tensor:
        return self.unet.of_padded(features)


def export(run: Checkpoint, path: Path) -> float:
    """Write the run's best weights to `path`, and return the largest difference from PyTorch."""
    if path.suffix != ".onnx":
        raise InputError(f"end {path} in .onnx; the rest of the name is the model's")
    if run.best_weights is None:
        raise InputError("the checkpoint holds no validated weights yet; let `fit` run longer")
    network = networks.build(run.recipe, run.best_weights).eval()
    graph = to_onnx(network)
    metadata = _describe(run, network).to_metadata() | warm_start.to_metadata(run.best_weights)
    onnx.helper.set_model_props(graph, metadata)
    data = graph.SerializeToString()
    with tempfile.TemporaryDirectory() as folder:
        trial = Path(folder, path.name)
        trial.write_bytes(data)
        difference = check(network, Model(trial, "cpu"))
    path.parent.mkdir(parents=True, exist_ok=True)
    with replace_atomically(path) as file:
        file.write(data)
    return difference


def to_onnx(network: Network) -> onnx.ModelProto:
    """The graph, dynamic in batch and array size."""
    grid = network.beamspace == "angle-delay"
    shape = (4, 3, 2, 5, 7, 22) if grid else (3, 2, 22, 10)
    example = _inputs(shape, network, np.random.default_rng(0))
    exported: nn.Module = network
    outputs, axes = network.outputs, _AXES[network.format_version] if grid else _SNAPSHOT_AXES
    if _windows(network):
        assert isinstance(network, Default)
        example = {"features": np.zeros((3, 8, 24, 12), np.float32), "k": example["k"]}
        exported, outputs = _Gains(network.gains).eval(), ("logits",)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # The exporter warns of its own internals.
        program = torch.onnx.export(
            exported,
            tuple(map(torch.from_numpy, example.values())),
            input_names=list(example),
            output_names=outputs,
            dynamic_shapes=axes,
            opset_version=18,
            verbose=False,
        )
    assert program is not None
    model: onnx.ModelProto = program.model_proto
    graph = model.graph
    for part in (
        graph,
        *graph.node,
        *graph.input,
        *graph.output,
        *graph.value_info,
        *graph.initializer,
    ):
        del part.metadata_props[:]  # Stack traces, with the paths of the exporting machine.
    if outputs[0] == "eps":
        graph.output[0].type.CopyFrom(graph.input[0].type)
    if network.format_version >= 3:
        _pool_in_place(graph)
    return model


def _pool_in_place(graph: onnx.GraphProto) -> None:
    """Means over a plane as poolings, for which onnxruntime keeps its convolutions' layout."""
    of_planes = {one.name for one in graph.initializer if list(one.dims) == [2]}
    for node in graph.node:
        if node.op_type == "ReduceMean" and node.input[1] in of_planes:
            node.CopyFrom(onnx.helper.make_node("GlobalAveragePool", node.input[:1], node.output))
    used = {name for node in graph.node for name in node.input}
    for unused in [one for one in graph.initializer if one.name not in used]:
        graph.initializer.remove(unused)


@torch.no_grad()
def check(network: Network, model: Model) -> float:
    """Refuse a model that onnxruntime runs differently, at any of several sizes and levels."""
    rng, worst = np.random.default_rng(0), 0.0
    grid = model.info.for_grids
    for shape in _CHECKED_GRIDS if grid else [(n, 2, *array) for n, *array in _CHECKED_SHAPES]:
        inputs = _inputs(shape, network, rng)
        expected = network(*map(torch.from_numpy, inputs.values()))
        found = model.outputs(inputs) if grid else model.run(**inputs)
        for ours, theirs in zip(expected, found, strict=True):
            difference = float(np.abs(ours.numpy() - theirs).max() / max(1, ours.abs().max()))
            if not difference <= _TOLERANCE:
                raise ModelError(
                    f"onnxruntime and PyTorch differ by {difference:.2g} on {dimensions(shape)}"
                    ", so nothing was written; upgrade torch, onnxscript and onnxruntime"
                )
            worst = max(worst, difference)
    return worst


def _inputs(shape: tuple[int, ...], network: Network, rng: np.random.Generator) -> dict[str, Array]:
    sigma = network.sigma.numpy()
    k = rng.integers(1, len(sigma), shape[0])
    x = rng.standard_normal(shape) * rng.lognormal(0, 1, shape)
    if network.beamspace != "angle-delay":
        return {"x": np.ascontiguousarray((x.T * sigma[k]).T, np.float32), "k": k}
    steps = np.arange(shape[-1]) - 3
    lags = np.array([[steps, steps / 1000, steps - 2.5, steps**2]] * shape[0])
    power = np.square(x, dtype=np.float32).reshape(*shape[:3], -1, shape[-1])
    known = lags, rng.random((shape[0], CONTEXT)), rng.random(shape[:2])
    views = Views(power, np.full(shape[0], shape[4]), *(one.astype(np.float32) for one in known))
    if network.format_version == 2:
        return format_2.inputs(views, k, sigma)[0]
    return features(views).inputs(k)


def _windows(network: Network) -> list[list[list[float]]] | None:
    outside = isinstance(network, Default) and network.format_version >= 3
    return network.state_dict()["windows"].tolist() if outside else None


def _describe(run: Checkpoint, network: Network) -> ModelInfo:
    recipe = run.recipe.model_dump(exclude_none=True)
    for source in recipe["sources"]:  # Whoever calls /v1/models need not see the trainer's folders.
        if "file" in source:
            source["file"] = Path(source["file"]).name
    if "start_from" in recipe:
        recipe["start_from"] = Path(recipe["start_from"]).name
    sources = run.recipe.sources
    simulated = sum(source.simulate.count for source in sources if source.simulate)
    data = [f"{simulated} Sionna TR 38.901 channels"] if simulated else []
    data += [source["file"] for source in recipe["sources"] if "file" in source]
    grid = network.beamspace == "angle-delay"
    return ModelInfo(
        format_version=network.format_version,
        max_tx=MAX_PORTS if grid else MAX_ANTENNAS,
        network=run.recipe.network,
        schedule=run.recipe.schedule,
        beamspace=network.beamspace,
        scale_free=network.scale_free,
        windows=_windows(network),
        training={
            "data": " and ".join(data),
            "parameters": sum(p.numel() for p in network.parameters()),
            "steps": run.best["step"],
            "validation_loss": round(run.best["validation_loss"], 5),
            "beamscore": __version__,
            "recipe": recipe,
        },
    )
