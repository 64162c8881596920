"""Files of named variables, .npz and .mat: which variable is which option, and the reply's."""

from collections.abc import Callable, Collection
from itertools import product
from typing import Any

import numpy as np

from beamscore.errors import InputError
from beamscore.formats.base import Decoded
from beamscore.method.ndarrays import Array, plain
from beamscore.request import grid as grid_request
from beamscore.request import snapshot
from beamscore.request.messages import quote
from beamscore.request.options import GridOptions
from beamscore.result import PER_MATRIX, Notice, Result

# A value is None where it was not wanted, or is something that we do not read, such as a struct.
Variables = dict[str, Array | str | None]
# The names to read, in lower case, or None for all. The others are skipped without being unpacked.
Names = Collection[str] | None
MOST_VARIABLES = 1000


def options(grid: bool) -> dict[str, str]:
    """Each name that a variable may have, in lower case, and the option that it gives."""
    fields = grid_request.FIELDS if grid else snapshot.FIELDS
    return {name: name for name in fields} | {"p": "pilots"}


def wanted(name: str, names: Names) -> bool:
    return names is None or name.lower() in names


def to_fields(variables: Variables, grid: bool, fit: Callable[[Array, Array], bool]) -> Decoded:
    """The options among a file's variables, in any letter case. An empty one is left out.

    `fit` says whether a y and pilots agree in shape, as the file has them.
    """
    known = options(grid)
    names: dict[str, list[str]] = {}
    for name in variables:
        if name.lower() in known:
            names.setdefault(known[name.lower()], []).append(name)
    if "y" not in names:
        raise InputError(
            f"the file has no variable Y, only {quote(list(variables))}; save the received "
            "pilots as Y, the pilots that were sent as P, and noise_var"
        )
    # A workspace may hold a loop counter p beside P.
    pairs = list(product(names["y"], names.get("pilots", [])))
    fitting = [(y, p) for y, p in pairs if _agree(variables[y], variables[p], fit)]
    if len(pairs) > 1 and len(fitting) == 1:
        names["y"], names["pilots"] = ([name] for name in fitting[0])
    fields: dict[str, Any] = {}
    for option, (name, *others) in names.items():
        value = variables[name]
        if others:
            raise InputError(
                f"the variables {quote(name)} and {quote(others[0])} both give {option}; keep one"
            )
        if value is None:
            raise InputError(
                f"the variable {quote(name)} is a cell, struct, pickle, sparse or other special "
                "array; save a full numeric array, or text in single quotes"
            )
        if not (isinstance(value, np.ndarray) and value.size == 0 and option != "y"):
            fields[option] = plain(value) if option in GridOptions.model_fields else value
    ignored = [name for name in variables if [name] not in names.values()]
    if not ignored:
        return Decoded(fields)
    listed = ", ".join(dict.fromkeys(known.values()))
    note = f"ignored the variables {quote(ignored)}; the options are {listed}"
    return Decoded(fields, [Notice("ignored_variables", note)])


def from_result(result: Result) -> dict[str, Array | str]:
    """`H` and the rest. Stages are `latency_ms_<stage>`, and warnings are lines of one text."""
    return {
        "H": result.h,
        **{name: np.asarray(getattr(result, name)) for name in PER_MATRIX},
        **result.measurements,
        "model": result.model,
        "warnings": "\n".join(result.warnings),
        "warning_codes": "\n".join(result.warning_codes),
        **{f"latency_ms_{stage}": np.asarray(ms) for stage, ms in result.latency_ms.items()},
    }


def check_count(count: int) -> None:
    if count > MOST_VARIABLES:
        raise InputError(f"the file holds over {MOST_VARIABLES} variables; save only those needed")


def _agree(y: object, pilots: object, fit: Callable[[Array, Array], bool]) -> bool:
    if not isinstance(y, np.ndarray) or y.ndim < 2:
        return False
    if isinstance(pilots, np.ndarray):
        return fit(y, np.atleast_2d(pilots))
    return isinstance(pilots, str) and y.size > 1
