"""What a request would cost in work and in reply, known before any is done."""

import math
from typing import NamedTuple

from beamscore.errors import LimitError
from beamscore.request import AnyRequest
from beamscore.request.grid import GridRequest
from beamscore.request.limits import MIB
from beamscore.request.merge import MOST_MATRICES
from beamscore.runtime.model import REFERENCE_ENTRIES, Model
from beamscore.server.settings import Settings

_TEXT_BYTES = 22  # Of one real number in JSON.
_SHORT_SECONDS = 0.004  # A hop to a thread costs little beside more than this.
_BATCH_WORK = 256  # That of 64 small grids. More would save no time, and keep each one waiting.
_BATCHES_IN_MEMORY = 32


class Cost(NamedTuple):
    short: bool  # It may run on the event loop.
    share: float  # Of one batch.
    held_bytes: int


def check(request: AnyRequest, as_text: bool, model: Model, settings: Settings) -> Cost:
    """Raises if the work, in passes over reference matrices, or the reply is over its limit."""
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
    held, most = _held_bytes(request, as_text), settings.most_promised_mib
    if held > most * MIB:
        raise LimitError(
            f"one grid's channel would take {held / MIB:.0f} MiB while it is estimated, over the "
            f"limit of {most:g} MiB; send fewer symbols or antennas at a time, or raise the "
            "server's --max-buffered-mib"
        )
    if isinstance(request, GridRequest):
        return Cost(False, max(work / _BATCH_WORK, _BATCHES_IN_MEMORY * held / MIB / most), held)
    time = work * model.pass_seconds / _SHORT_SECONDS  # A batch of short requests is short too.
    return Cost(time <= 1, max(time, request.count / MOST_MATRICES), held)


def _at_pilots(request: GridRequest) -> int:
    """The entries of one grid's channel on its pilot symbols, with the gaps in `tones` filled."""
    return math.prod(request.y.shape[1:3]) * request.channel_shape[1] * request.pilots.width


def _held_bytes(request: AnyRequest, as_text: bool) -> int:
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
