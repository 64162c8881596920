"""List the installed models, with their schedule and training, and say which kernels run."""

import argparse
from pathlib import Path

from beamscore.cli.command import add_models_flag
from beamscore.errors import ModelError
from beamscore.method import kernels
from beamscore.runtime import catalog
from beamscore.runtime.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_models_flag(parser)


def run(args: argparse.Namespace) -> None:
    failures = []
    for name, path in catalog.installed(args.models).items():
        try:
            print(name, *_describe(path), sep="\n  ")
        except ModelError as error:
            failures.append(str(error))
    slow = ", which are slower than compiled ones" if kernels.RUNNING == "numpy" else ""
    print(f"kernels: {kernels.RUNNING}{slow}")
    if failures:
        raise ModelError("\n".join(failures))


def _describe(path: Path) -> list[str]:
    info = Model(path, "cpu").info
    schedule = info.schedule
    training = ", ".join(
        f"{key.replace('_', ' ')} {value}"
        for key, value in info.training.items()
        if not isinstance(value, dict | list)
    )
    return [
        f"network   {info.network}, {info.beamspace} beamspace, up to {info.max_rx}x{info.max_tx}",
        f"schedule  K = {schedule.levels}, gamma = {schedule.gamma:g}, "
        f"{schedule.snr_max_db:g} to {schedule.snr_min_db:g} dB",
        f"training  {training}",
        f"file      {path}",
    ]
