"""What a request would cost in work and in reply, known before any is done."""

import math

import numpy as np

from beamscore.errors import LimitError
from beamscore.request import AnyRequest
from beamscore.request.grid import GridRequest
from beamscore.request.limits import MIB
from beamscore.runtime.model import REFERENCE_ENTRIES, Model
from beamscore.server.settings import Settings

_TEXT_BYTES = 22  # Of one real number in JSON.


def check(request: AnyRequest, as_text: bool, model: Model, settings: Settings) -> float:
    """The work, in passes over reference matrices. Raises if it or the reply is over its limit."""
    levels = model.info.schedule.levels
    steps = math.ceil(levels / (request.options.delta or levels))
    if isinstance(request, GridRequest):
        items, size = "grids", max(_at_pilots(request) / REFERENCE_ENTRIES / 4, 4)
    else:
        rows, columns = sorted(request.y.shape[-2:])[::-1]
        # Small arrays are cheaper than the reference, down to the fixed cost of each matrix.
        items, size = "matrices", max(rows * max(columns, 4) / REFERENCE_ENTRIES, 1 / 8)
    work = request.count * steps * size
    if work > settings.max_work:
        raise LimitError(
            f"{request.count} {items} with up to {steps} steps each are {work:.0f} units of work, "
            f"over the limit of {settings.max_work}; send fewer {items}, use a larger delta, or "
            "raise the server's --max-work"
        )
    reply = _reply_bytes(request, as_text) / MIB
    if reply > settings.max_reply_mib:
        raise LimitError(
            f"the reply would be {reply:.0f} MiB, over the limit of {settings.max_reply_mib:g} "
            "MiB; ask for part of h with symbols and subcarrier_step, use a binary format in "
            "single precision, or raise the server's --max-reply-mib"
        )
    held, most = held_bytes(request, as_text) / MIB, settings.most_promised_mib
    if held > most:
        raise LimitError(
            f"one grid's channel would take {held:.0f} MiB while it is estimated, over the limit "
            f"of {most:g} MiB; send fewer symbols or antennas at a time, or raise the server's "
            "--max-buffered-mib"
        )
    return work


def _at_pilots(request: GridRequest) -> int:
    """The entries of one grid's channel on its pilot symbols, with the gaps in `tones` filled."""
    tones = request.pilots.tones[request.pilots.band]
    return math.prod(request.y.shape[1:3]) * request.channel_shape[1] * int(np.ptp(tones) + 1)


def held_bytes(request: AnyRequest, as_text: bool) -> int:
    """Of the reply, and of what a grid needs even if little of its channel is asked for."""
    if not isinstance(request, GridRequest):
        return 0
    entries = _at_pilots(request)
    if request.options.measure:
        sent = request.pilots
        entries = math.prod(request.channel_shape[:2]) * sent.n_sym * int(sent.tones[-1] + 1)
    return max(_reply_bytes(request, as_text), entries * request.y.itemsize)


def _reply_bytes(request: AnyRequest, as_text: bool) -> int:
    """Of h, err_var and noise_cov for grids. A snapshot's reply is no larger than its request."""
    if not isinstance(request, GridRequest):
        return 0
    n_rx, *rest = request.channel_shape
    numbers = request.count * (2 * n_rx + 1) * math.prod(rest)
    doubles = request.count * 2 * n_rx**2 * bool(request.options.measure)
    if as_text:
        return (numbers + doubles) * _TEXT_BYTES
    return numbers * request.y.itemsize // 2 + doubles * 8
