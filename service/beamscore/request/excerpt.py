"""What a result keeps of its request, so that it can be drawn."""

from beamscore.method.snapshot.pilots import Pilots
from beamscore.request import AnyRequest
from beamscore.request.grid import GridRequest
from beamscore.request.snapshot import Request
from beamscore.result import GridExcerpt, Result, SnapshotExcerpt


def with_excerpt(result: Result, request: AnyRequest) -> Result:
    """Of a batch, the first item alone. No view keeps the rest, or follows the caller's buffer."""
    excerpt = _of_grid(request) if isinstance(request, GridRequest) else _of_snapshot(request)
    result._excerpt = excerpt  # type: ignore[misc]  # mypy overlooks a dataclass's inherited slots.
    return result


def _of_grid(request: GridRequest) -> GridExcerpt:
    sent = request.pilots
    y = request.y[0] if request.count == 1 else request.y[0].copy()  # Validation made it ours.
    pilots = sent.values[0] if len(sent.values) == 1 else sent.values[0].copy()
    tones, columns = (
        sent.tones + request.first_tone,
        range(0, len(sent.tones), request.subcarrier_step),
    )
    return GridExcerpt(y, sent.band, pilots, sent.symbols, tones, request.symbols, columns)


def _of_snapshot(request: Request) -> SnapshotExcerpt:
    y, pilots = request.y[0] if request.batch_shape else request.y, request.pilots
    matrix = pilots.matrix if isinstance(pilots, Pilots) else pilots[0].copy()
    return SnapshotExcerpt(y.copy(), matrix)
