"""Several callers' requests as one, where that changes nobody's answer."""

from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np

from beamscore.method.ndarrays import Array
from beamscore.method.snapshot.decorrelate import Given
from beamscore.method.snapshot.pilots import Pilots
from beamscore.request import AnyRequest, grid_pilots
from beamscore.request.grid import GridRequest
from beamscore.request.snapshot import Request

MOST_MATRICES = 16  # In a larger batch, a warning that few matrices have is taken for chance.


def likeness(request: AnyRequest) -> Hashable | None:
    """What requests must have in common to be merged, or None for one that must run alone."""
    return _of_grids(request) if isinstance(request, GridRequest) else _of_snapshots(request)


def merge(requests: Sequence[AnyRequest]) -> AnyRequest:
    """Of requests with one likeness: their items in order, as a batch with one axis."""
    if isinstance(requests[0], GridRequest):
        return _grids(cast(Sequence[GridRequest], requests))
    return _snapshots(cast(Sequence[Request], requests))


def _of_grids(request: GridRequest) -> Hashable | None:
    (layout, *others), options = request.pilots.shared, request.options
    if others:
        return None
    return (
        (layout.key, layout.undo.dtype, request.y.shape[1:], request.y.dtype),
        (request.first_tone, request.symbols.tobytes(), request.subcarrier_step),
        (options.delta, options.bundle, options.doppler, bool(options.measure)),
        None if request.noise_var is None else request.noise_var.ndim,
    )


def _of_snapshots(request: Request) -> Hashable | None:
    given = request.given
    # The matrices of a batch pool their evidence of a noise that is not given.
    if (given.noise_var is None and given.snr_db is None) or not isinstance(request.pilots, Pilots):
        return None
    absent = [figure is None for figure in (*given, request.antenna_noise_var)]
    return id(request.pilots), request.y.shape[-2:], request.y.dtype, request.options.delta, *absent


def _grids(requests: Sequence[GridRequest]) -> GridRequest:
    first, counts = requests[0], [request.count for request in requests]
    return GridRequest(
        np.concatenate([request.y for request in requests]),
        (sum(counts),),
        grid_pilots.join([request.pilots for request in requests], counts),
        _joined([request.noise_var for request in requests], [True] * len(requests)),
        first.first_tone,
        first.symbols,
        first.subcarrier_step,
        first.options,
        [],
        merged=True,
    )


def _snapshots(requests: Sequence[Request]) -> Request:
    first, batched = requests[0], [bool(request.batch_shape) for request in requests]
    y = np.concatenate([request.y.reshape(-1, *first.y.shape[-2:]) for request in requests])
    figures = zip(*(request.given for request in requests), strict=True)
    given = Given(*(_joined(figure, batched) for figure in figures))
    by_antenna = _joined([request.antenna_noise_var for request in requests], batched)
    return Request(y, (len(y),), first.pilots, given, by_antenna, first.options, [], merged=True)


def _joined(figures: Sequence[Array | None], batched: list[bool]) -> Array | None:
    """Those that are not `batched` lack the first axis. All are None, or none is."""
    pairs = zip(figures, batched, strict=True)
    rows = [figure if axis else figure[None] for figure, axis in pairs if figure is not None]
    return np.concatenate(rows) if rows else None
