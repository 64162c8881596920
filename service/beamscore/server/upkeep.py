"""What a worker does once before serving, and then once a second."""

import asyncio
import ctypes
import gc
import sys
from contextlib import suppress

import numpy as np

from beamscore import chunks
from beamscore.request import validate
from beamscore.server.admission import Admission
from beamscore.server.metrics import Metrics
from beamscore.server.registry import Registry

_INTERVAL_S = 1.0


def prepare(registry: Registry) -> None:
    """Load and warm the models, and set the process up for short, even latencies."""
    sys.setswitchinterval(2e-4)  # The longest that a long request keeps the interpreter.
    registry.refresh()
    for model in registry.models.values():
        y = np.ones((min(64, model.info.max_rx), min(16, model.info.max_tx)), np.complex64)
        chunks.estimate(model, validate({"y": y, "pilots": "dft", "noise_var": 1.0}))
    gc.collect()
    gc.freeze()  # Later collections need not walk all that was imported.


async def run(registry: Registry, admission: Admission, metrics: Metrics) -> None:
    while True:
        await asyncio.sleep(_INTERVAL_S)
        metrics.failed_reloads.inc(await asyncio.to_thread(registry.refresh))
        if admission.long_ones_ended():
            await asyncio.to_thread(_return_memory)


def _return_memory() -> None:
    gc.collect()  # A failed request's arrays hang in its traceback's cycles.
    with suppress(OSError, AttributeError):  # Only glibc keeps freed pages, and has this call.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
