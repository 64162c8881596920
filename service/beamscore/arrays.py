"""The kinds of array that pass between modules.

A lone matrix has no batch axis, so its per-matrix values are NumPy scalars, whose arithmetic is
ten times quicker than that of an array of one. Code on the fast path indexes with `...`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Integer = NDArray[np.int64]
Flags = NDArray[np.bool_]


def per_matrix(values: Real, like: Array) -> Array:
    """One value for each matrix, ready to multiply the matrices `like` in their own precision."""
    return np.asarray(values, like.dtype)[..., None, None]


def plain(value: object) -> object:
    """An array of one entry as that entry, which is how files and tensors hold a scalar."""
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
