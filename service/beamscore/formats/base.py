"""What every wire format takes and gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from beamscore.request.limits import Limits
from beamscore.result import Notice, Result

Chunks = Sequence[bytes | memoryview]


@dataclass(slots=True)
class Decoded:
    """Options under their public names, with batch axes first, yet to be validated."""

    fields: dict[str, Any]
    warnings: list[Notice] = field(default_factory=list)


class Encoded(NamedTuple):
    """A body in pieces, and the headers that carry what it has no room for."""

    chunks: Chunks
    headers: Sequence[tuple[bytes, bytes]] = ()


class Format(NamedTuple):
    media_type: str
    suffix: str
    decode: Callable[[bytes, Limits, bool], Decoded]  # The flag says that a grid is expected.
    encode: Callable[[Result], Encoded]


def batch_shape(result: Result) -> tuple[int, ...]:
    return getattr(result.k_hat, "shape", ())  # np.shape would first make an array of an int.


def is_grid(result: Result) -> bool:
    return result.h.ndim - len(batch_shape(result)) == 4
