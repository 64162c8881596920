"""Reproduce the paper's figures and tables. The same command resumes a stopped run."""

import argparse
from pathlib import Path

from beamscore_training import channels, processes
from beamscore_training.cli import flags
from beamscore_training.study import experiments
from beamscore_training.study.lab import Lab
from beamscore_training.study.scales import SCALES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("runs/study"), help="(default: runs/study)")
    add(
        "--scale",
        choices=SCALES,
        default="standard",
        help="quick is a smoke test, standard takes about an hour, and paper needs a GPU",
    )
    add("--channels", type=Path, metavar="FILE", help="test on these, not on simulated ones")
    flags.add_layout(parser)
    flags.add_device(parser)
    flags.add_cache(parser)


def run(args: argparse.Namespace) -> None:
    test = None
    if args.channels:
        test = channels.unit_power(channels.load(args.channels, args.variable, args.axes))
    with processes.join(args.device) as group:
        lab = Lab(SCALES[args.scale], args.output, args.cache, group)
        models = lab.schedule_models()
    if group.leads:
        experiments.run(lab, models, test)
        print(f"wrote the figures and their CSV files to {args.output}")
