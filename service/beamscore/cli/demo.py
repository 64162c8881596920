"""Estimate bundled grids and snapshots, print NMSE and latency, and draw one of each."""

import argparse
from pathlib import Path

import numpy as np

from beamscore.cli.command import check_picture
from beamscore.cli.support import least_squares, synthetic, synthetic_grids
from beamscore.errors import InputError
from beamscore.estimator import Estimator
from beamscore.formats.atomic import replace_atomically
from beamscore.method.ndarrays import Complex
from beamscore.result import Result
from beamscore.runtime import catalog
from beamscore.runtime.model import Model

_GRID = synthetic_grids.CASES["los_64x4"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("beamscore-demo.png"), help="the PNG to write")
    add("--snr-db", type=float, default=0.0, help="SNR of the observations (default: 0)")
    add("--model", default=catalog.DEFAULT, help="a model's name or .onnx file")


def run(args: argparse.Namespace) -> None:
    from beamscore.plots.page import Section, page  # Kept out of the server's memory.

    check_picture(args.output)
    if not abs(args.snr_db) <= 100:
        raise InputError(f"--snr-db is {args.snr_db}; choose one between -100 and 100")
    noise_var, rng = 10 ** (-args.snr_db / 10), np.random.default_rng(0)
    for_grids = Model(catalog.locate(args.model), "cpu").info.for_grids

    h = synthetic.sample()
    y = synthetic.observe(h, noise_var, rng)
    estimator = Estimator(catalog.DEFAULT if for_grids else args.model)
    print(f"{len(h)} urban-macro channels of 64x16 at {args.snr_db:g} dB SNR")
    results = [estimator.estimate(one, "dft", noise_var) for one in y]
    _compare(h, synthetic.decorrelate(y), results)
    snapshot = Section(results[0], truth=h[0])

    h, pilots, y = _GRID.draw(noise_var, rng)
    estimator = Estimator(args.model if for_grids else catalog.WIDEBAND)
    estimator.estimate_grid(y[0], pilots, noise_var)  # The pilots are analysed once.
    print(f"{len(h)} grids of 64x4 on {_GRID.resource_blocks} resource blocks, at the same SNR")
    results = [estimator.estimate_grid(one, pilots, noise_var) for one in y]
    _compare(h, least_squares.interpolated(y, pilots), results)

    with replace_atomically(args.output) as file:
        page(Section(results[0], truth=h[0]), snapshot).savefig(file, format="png")
    print(f"wrote {args.output}")


def _compare(h: Complex, plain: Complex, results: list[Result]) -> None:
    ours = np.stack([result.h for result in results])
    latency = np.median([result.latency_ms["total"] for result in results])
    print(f"least squares  NMSE {synthetic.nmse_db(plain, h):6.2f} dB")
    print(f"beamscore      NMSE {synthetic.nmse_db(ours, h):6.2f} dB, latency {latency:.2f} ms")
