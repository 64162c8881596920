"""A CPU session for small inputs of one shape, whose arrays are handed to onnxruntime only once."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

from beamscore.method.ndarrays import Array
from beamscore.runtime.sessions import Session


class Bound:
    """Copying into those arrays and out of them costs less than a session's own `run` spends.

    Every call has the names, types and shapes of the first. Threads may share it.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._free = session, threading.Lock()
        self._binding: Any = None

    def run(self, names: Sequence[str], inputs: Mapping[str, Array]) -> list[Array]:
        if not self._free.acquire(blocking=False):
            return list(self._session.run(names, inputs))
        try:
            if self._binding is None:
                self._bind(names, inputs)
            for name, array in inputs.items():
                self._inputs[name][...] = array
            self._session.run_with_iobinding(self._binding)
            return [output.copy() for output in self._outputs]
        finally:
            self._free.release()

    def _bind(self, names: Sequence[str], inputs: Mapping[str, Array]) -> None:
        self._inputs = {name: array.copy() for name, array in inputs.items()}
        self._outputs: list[Array] = [a.copy() for a in self._session.run(names, inputs)]
        binding = self._session.io_binding()
        for name, array in self._inputs.items():
            binding.bind_input(name, "cpu", 0, array.dtype, array.shape, array.ctypes.data)
        for name, array in zip(names, self._outputs, strict=True):
            binding.bind_output(name, "cpu", 0, array.dtype, array.shape, array.ctypes.data)
        self._binding = binding
