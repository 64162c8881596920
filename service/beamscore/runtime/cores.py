"""How many cores we may use, and keeping NumPy's own threads off them."""

import math
import os
import threading
from functools import cached_property
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController


def usable_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores that this process may use: its affinity, capped by a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):  # v2, then v1
        try:
            quota, period = map(int, " ".join((cgroup / f).read_text() for f in files).split())
        except (OSError, ValueError):  # No such cgroup, or its quota is "max".
            continue
        if quota > 0:
            return max(1, min(cores or 1, math.floor(quota / period)))
    return cores or 1


class _BlasLimit:
    """BLAS has one setting per process, so the last of those who hold it restores it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._changed: list[tuple[Any, int]] = []

    @cached_property
    def _libraries(self) -> list[Any]:
        return list(ThreadpoolController().select(user_api="blas").lib_controllers)

    def __call__(self) -> "_BlasLimit":
        return self

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                for library in self._libraries:
                    if (threads := library.get_num_threads()) != 1:
                        self._changed.append((library, threads))
                        library.set_num_threads(1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            while self._changed and not self._holders:
                library, threads = self._changed.pop()
                library.set_num_threads(threads)


# BLAS sizes its pool by the host's cores, and its spinning threads would fight ours.
one_blas_thread = _BlasLimit()
