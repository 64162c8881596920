"""Time by stage, taken round the steps so that no pipeline mentions it."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from time import perf_counter
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
STAGES = ("noise", "decorrelate", "lookup", "beamspace", "denoise", "inverse")
_running: ContextVar["Stopwatch | None"] = ContextVar("stopwatch", default=None)
_ZEROS = dict.fromkeys(STAGES, 0.0)


class Stopwatch:
    """A block in which each stage's milliseconds add up, in the dictionary that it gives."""

    __slots__ = ("_token", "counted", "milliseconds")

    def __enter__(self) -> dict[str, float]:
        self.milliseconds, self.counted = _ZEROS.copy(), 0.0  # The latter in seconds.
        self._token = _running.set(self)
        return self.milliseconds

    def __exit__(self, *_: object) -> None:
        _running.reset(self._token)


def stage(name: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Count a step's time under `name`, less that of any steps that it calls."""

    def decorate(step: Callable[P, T]) -> Callable[P, T]:
        @wraps(step)
        def timed(*args: P.args, **kwargs: P.kwargs) -> T:
            watch = _running.get()
            if watch is None:
                return step(*args, **kwargs)
            uncounted = perf_counter() - watch.counted
            outcome = step(*args, **kwargs)
            own = perf_counter() - watch.counted - uncounted
            watch.counted += own
            watch.milliseconds[name] += 1e3 * own
            return outcome

        return timed

    return decorate
