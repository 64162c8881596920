"""The models that a worker serves, kept in step with their files."""

import logging
from pathlib import Path

from beamscore.errors import ModelError
from beamscore.runtime import catalog
from beamscore.runtime.model import Model
from beamscore.runtime.sessions import Device
from beamscore.server.exchange import Refusal
from beamscore.server.logs import event


class Registry:
    """Names to warm models. A name is only ever a key here, and never part of a path."""

    def __init__(self, folder: Path | None, device: Device) -> None:
        self._folder, self._device = folder, device
        self._seen: dict[str, tuple[object, ...]] = {}
        self.models: dict[str, Model] = {}

    def get(self, name: str | None, grid: bool = False) -> Model:
        name = catalog.default(grid) if name is None else name
        model = self.models.get(name)
        if model is not None:
            return model
        if name in self._seen:
            raise Refusal(503, f"the file of model {name!r} does not load; see the service's log")
        raise catalog.unknown(name, list(self.models))

    def not_ready(self) -> list[str]:
        """The models that should be serving, and are not."""
        return sorted({catalog.DEFAULT, *self._seen} - self.models.keys())

    def shipped(self, name: str) -> Model | None:
        """The model of this name, unless a file of the user's has taken its place."""
        return self.models.get(name) if self._seen[name][0] == catalog.find(name) else None

    def refresh(self, strict: bool = False) -> int:
        """Load what is new or changed, and return the number of files that would not load.

        Such a file leaves the model of its name as it was. Requests in hand keep their model.
        With `strict`, it raises instead.
        """
        try:
            files = catalog.installed(self._folder)
        except (ModelError, OSError):  # The folder is being replaced; look again next time.
            if strict:
                raise
            return 0
        seen = {name: _version(path) for name, path in files.items()}
        models = {name: model for name, model in self.models.items() if name in files}
        failures = 0
        for name, path in files.items():
            if seen[name] == self._seen.get(name):
                continue
            try:
                models[name] = Model(path, self._device)
            except ModelError as error:
                if strict:
                    raise
                failures += 1
                event("model not loaded", logging.ERROR, model=name, error=str(error))
            else:
                event("model loaded", model=name, file=path, device=models[name].device)
        self.models, self._seen = models, seen
        return failures


def _version(path: Path) -> tuple[object, ...]:
    try:
        status = path.stat()
    except OSError:
        return (path,)
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
