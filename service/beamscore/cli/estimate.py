"""Estimate the grids or snapshots of a .json, .npy, .npz or .mat file, with no server."""

import argparse
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from tqdm import tqdm

from beamscore import formats
from beamscore.cli.command import add_models_flag, check_picture
from beamscore.errors import InputError
from beamscore.formats import npy
from beamscore.formats.atomic import replace_atomically
from beamscore.request import is_measured
from beamscore.request.excerpt import with_excerpt
from beamscore.request.limits import Limits
from beamscore.request.messages import dimensions
from beamscore.request.snapshot import SCALE_FIELDS, GridLikeError
from beamscore.runtime import catalog, engine
from beamscore.runtime.cores import usable_cores
from beamscore.runtime.model import Model
from beamscore.runtime.sessions import DEVICES

_BY_SUFFIX = {kind.suffix: kind for kind in formats.FORMATS}
_FOR_GRIDS = ("symbols", "subcarrier_step", "tones", "bundle", "doppler", "measure")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="a request, as the service takes it")
    add("-o", "--output", type=Path, metavar="OUT", help="its suffix is its format")
    add("--plot", type=Path, metavar="PNG", help="draw the first grid or snapshot, with warnings")
    add("--pilots", help="dft, identity, or a .npy file of them")
    add("--grid", action="store_true", help="it is a grid, where its shapes could be snapshots too")
    add("--symbols", help="of a grid, those to return, counting from 0, such as 2,11")
    add("--subcarrier-step", type=int, help="of a grid, return every so many subcarriers")
    add("--tones", help="of a grid, each column's subcarrier, such as --tones=-2,-1,1,2")
    add("--bundle", type=int, help="of a grid, the subcarriers that share a precoder; 0: all")
    add("--doppler", type=float, help="of a grid, the largest shift in cycles per symbol")
    add("--measure", action="store_true", default=None, help="of a grid, add the measurements")
    add("--noise-var", type=float, help="per complex entry of y")
    add("--channel-power", type=float, help="mean of abs(H)^2 per entry")
    add("--snr-db", type=float, help="channel power over the noise variance after decorrelation")
    add("--delta", type=int, help="levels that each step skips (default: the single step)")
    add("--model", help="a model's name or .onnx file (default: default, or wideband for grids)")
    add("--device", choices=DEVICES, default="auto")
    add_models_flag(parser)


def run(args: argparse.Namespace) -> None:
    data = args.input.read_bytes()
    written = _outputs(args)
    flags = {name: getattr(args, name) for name in ("pilots", *SCALE_FIELDS, "delta", *_FOR_GRIDS)}
    if args.pilots and args.pilots.lower().endswith(".npy"):
        flags["pilots"] = npy.read(Path(args.pilots).read_bytes())
    options = {name: value for name, value in flags.items() if value is not None}
    model = Model(catalog.locate(args.model, args.models), args.device) if args.model else None
    grid = args.grid or any(name in options for name in _FOR_GRIDS)
    grid = grid or bool(model and model.info.for_grids)
    decode = formats.recognise(data).decode
    try:
        request = formats.to_request(decode(data, Limits(), grid), options, grid)
    except GridLikeError:
        request = formats.to_request(decode(data, Limits(), grid := True), options, grid)

    if is_measured(request) and args.output and args.output.suffix.lower() == formats.NPY.suffix:
        raise InputError("a .npy holds h alone; for the measurements, write a .npz, .mat or .json")
    named = request.options.model
    if args.model and named and args.model != named:
        raise InputError("model is given both in the file and as a flag; keep one")
    model = model or Model(catalog.find(named or catalog.default(grid), args.models), args.device)
    lock = threading.Lock()
    with (
        ExitStack() as stack,
        tqdm(total=request.count, unit="grid" if grid else "matrix", delay=0.5) as progress,
    ):
        files = {path: stack.enter_context(replace_atomically(path)) for path in written}

        def advance(matrices: int) -> None:
            with lock:
                progress.update(matrices)

        result = engine.estimate(model, request, usable_cores(), advance)
        if args.output:
            output = _BY_SUFFIX[args.output.suffix.lower()]
            files[args.output].writelines(output.encode(result).chunks)
        if args.plot:
            with_excerpt(result, request).plot().savefig(files[args.plot], format="png")
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(
        f"wrote {' and '.join(map(str, written))}: "
        f"{request.count} x {dimensions(request.channel_shape)}, "
        f"model {result.model}, median SNR {np.median(result.snr_db):.1f} dB, "
        f"mean err_var {np.mean(result.err_var):.3g}"
    )


def _outputs(args: argparse.Namespace) -> list[Path]:
    paths = [path for path in (args.output, args.plot) if path]
    if not paths:
        raise InputError("there is nothing to write; give -o OUT, --plot PNG or both")
    if args.output and args.output.suffix.lower() not in _BY_SUFFIX:
        raise InputError(
            f"cannot tell the format of {args.output}; end it in {', '.join(_BY_SUFFIX)}"
        )
    if args.plot:
        check_picture(args.plot)
    if any(path.exists() and path.samefile(args.input) for path in paths):
        raise InputError(f"the output would overwrite the input, {args.input}; choose another name")
    return paths
