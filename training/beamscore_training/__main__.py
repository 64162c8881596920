"""The `beamscore-train` command. Each subcommand is one module of `cli` and one entry below."""

import sys
from importlib.util import find_spec

from beamscore import __version__
from beamscore.cli import command


def main(argv: list[str] | None = None) -> int:
    if missing := [name for name in ("torch", "sionna", "onnxscript") if not find_spec(name)]:
        print(
            f"beamscore-train: error: {missing[0]} is not installed; in a clone of beamscore, run "
            "`scripts/install train` or `pip install '.[train]'`",
            file=sys.stderr,
        )
        return 1
    from beamscore_training.cli import evaluate, export, fit, reproduce, simulate

    modules = (simulate, fit, export, evaluate, reproduce)
    commands = {module.__name__.rpartition(".")[2]: module for module in modules}
    return command.run("beamscore-train", __version__, commands, argv)


if __name__ == "__main__":
    raise SystemExit(main())
