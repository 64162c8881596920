"""What both commands share: subcommands, flags from pydantic models, and errors as messages."""

import argparse
import os
import signal
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Protocol, get_args, get_origin

from pydantic import BaseModel, ValidationError

from beamscore.errors import BeamscoreError, InputError


class Command(Protocol):
    """A module whose docstring is its help."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None: ...
    def run(self, args: argparse.Namespace) -> None: ...


def run(program: str, version: str, commands: Mapping[str, Command], argv: list[str] | None) -> int:
    parser = argparse.ArgumentParser(program)
    parser.add_argument("--version", action="version", version=f"{program} {version}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, module in commands.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        module.add_arguments(subparsers.add_parser(name, help=summary, description=module.__doc__))
    args = parser.parse_args(argv)
    # As an exception, a termination unwinds like Ctrl-C, and leaves no partial file behind.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        commands[args.command].run(args)
    except ValidationError as error:
        problems = [f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()]
        return _fail(program, "; ".join(problem.removeprefix(": ") for problem in problems))
    except (BeamscoreError, OSError) as error:
        return _fail(program, str(error))
    except KeyboardInterrupt:
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def add_flags(parser: argparse.ArgumentParser, model: type[BaseModel]) -> None:
    """One flag for each described field. pydantic converts and checks the values."""
    for name, field in model.model_fields.items():
        if field.description is None:
            continue
        default = "" if field.default is None else f" (default: {field.default})"
        options: dict[str, Any] = {"help": field.description + default}
        if field.annotation is bool:
            options["action"] = argparse.BooleanOptionalAction
        elif get_origin(field.annotation) is Literal:
            options["choices"] = get_args(field.annotation)
        else:
            options["metavar"] = name.rpartition("_")[2].upper()
        parser.add_argument("--" + name.replace("_", "-"), **options)


def given(args: argparse.Namespace, model: type[BaseModel]) -> dict[str, Any]:
    """The flags of `add_flags` that the user gave."""
    values = {name: getattr(args, name, None) for name in model.model_fields}
    return {name: value for name, value in values.items() if value is not None}


def add_models_flag(parser: argparse.ArgumentParser) -> None:
    default = os.environ.get("BEAMSCORE_MODELS") or None
    parser.add_argument(
        "--models", type=Path, default=default, metavar="DIR", help="folder of further models"
    )


def check_picture(path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"the picture is a PNG; end {path} in .png")


def _fail(program: str, message: str) -> int:
    print(f"{program}: error: {message}", file=sys.stderr)
    return 1
