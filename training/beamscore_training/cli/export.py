"""Write a checkpoint's best weights as an ONNX model, checked against PyTorch."""

import argparse
from pathlib import Path

from beamscore_training.checkpoint import Checkpoint
from beamscore_training.export import export


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, help="the output of fit")
    parser.add_argument("-o", "--output", type=Path, required=True, help="NAME.onnx")


def run(args: argparse.Namespace) -> None:
    difference = export(Checkpoint.load(args.checkpoint), args.output)
    print(f"wrote {args.output}; onnxruntime is within {difference:.1e} of PyTorch")
