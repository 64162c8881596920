"""Tables that depend on the pilots alone, kept with their owner, within one budget for all."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary, finalize

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])


@dataclass
class Store:
    """When it is full, all is forgotten. What is still in use comes back within a few grids."""

    budget: int = 192 << 20  # Bytes.
    used: int = 0
    # The arrays in `used`, as tables share some.
    counted: WeakValueDictionary[int, Any] = field(default_factory=WeakValueDictionary)
    tables: dict[int, dict[Any, Any]] = field(default_factory=dict)  # By their owner's identity.


STORE = Store()


def remembered(function: F) -> F:
    """For a function of an owner and hashable values, which returns arrays or tuples of them."""

    @wraps(function)
    def wrapper(owner: Any, *key: Any) -> Any:
        try:
            return STORE.tables[id(owner)][function, key]
        except KeyError:
            pass
        found = function(owner, *key)
        if STORE.used > STORE.budget:
            STORE.counted, STORE.used = WeakValueDictionary(), 0
            for tables in STORE.tables.copy().values():
                tables.clear()
        if id(owner) not in STORE.tables:
            finalize(owner, STORE.tables.pop, id(owner), None)
        STORE.used += _size(found)
        STORE.tables.setdefault(id(owner), {})[function, key] = found
        return found

    return cast(F, wrapper)


def _size(value: object) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_size, value))
    if not isinstance(value, np.ndarray) or id(value) in STORE.counted:
        return 200
    STORE.counted[id(value)] = value
    return 200 + value.nbytes
