"""The `beamscore` command. Each subcommand is one module and one entry below."""

from beamscore import __version__
from beamscore.cli import bench, command, demo, estimate, models, serve


def main(argv: list[str] | None = None) -> int:
    commands = {
        "serve": serve,
        "estimate": estimate,
        "demo": demo,
        "models": models,
        "bench": bench,
    }
    return command.run("beamscore", __version__, commands, argv)
