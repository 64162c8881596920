"""Which build of the kernels runs: the quickest that this CPU can, or BEAMSCORE_KERNELS."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from os import environ
from types import ModuleType
from typing import Any, TypeVar, cast

from beamscore.errors import InputError

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def _extension(name: str) -> ModuleType | None:
    path = f"beamscore.method.kernels._{name}"
    return import_module(path) if find_spec(path) else None


def _built() -> dict[str, ModuleType]:
    cpu = _extension("cpu")
    names = cpu.runnable() if cpu else []
    return {name: module for name in names if (module := _extension(name))}


def _choose(choices: list[str]) -> str:
    name = environ.get("BEAMSCORE_KERNELS") or choices[0]
    if name not in choices:
        raise InputError(
            f"BEAMSCORE_KERNELS is {name!r}; this install and CPU can run {', '.join(choices)}"
        )
    return name


BUILT = _built()  # The variants that this CPU can run, the quickest first.
RUNNING = _choose([*BUILT, "numpy"])
TWINS: dict[str, Callable[..., Any]] = {}


def compiled(twin: Kernel) -> Kernel:
    """The running variant's function of the twin's name, or the twin itself if there is none."""
    known = TWINS.setdefault(twin.__name__, twin)
    assert known.__module__ == twin.__module__, f"two kernels are named {twin.__name__}"
    return cast(Kernel, getattr(BUILT.get(RUNNING), twin.__name__, twin))
