"""Starting uvicorn with one worker or several."""

import math
import os
import signal
import sys
import tempfile

import uvicorn
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from beamscore.errors import ServiceError
from beamscore.method import kernels
from beamscore.runtime import catalog
from beamscore.runtime.model import Model
from beamscore.server import logs
from beamscore.server.protocol import Protocol
from beamscore.server.settings import PREFIX, Settings

_KEEP_ALIVE_S = 75  # Longer than the minute that proxies keep a connection, so they close first.
_SHARED_MEMORY = "/dev/shm"  # Writable even in a container with a read-only root.
_NOT_STARTED = "the service did not start; the log above has the reason"


class _Supervisor(Multiprocess):
    """uvicorn stops without a word for some failed starts, and repeats the others for ever."""

    failed = _has_served = False

    def keep_subprocess_alive(self) -> None:
        before = list(self.processes)
        for process in before:  # With our copy open, a ping to a dying worker waits out its time.
            process.child_conn.close()
        super().keep_subprocess_alive()
        alive = [process for process in before if process.exitcode is None]
        self._has_served = self._has_served or any(process.is_ready() for process in alive)
        gave_up = any(process.exitcode == STARTUP_FAILURE for process in before)
        told_to_stop = self.should_exit.is_set() or self.signal_queue
        if gave_up or (alive != before and not self._has_served and not told_to_stop):
            self.failed = True
            self.should_exit.set()

    def terminate_all(self) -> None:
        """Close our own copy of the port, or it would go on accepting while the workers drain."""
        for listener in self.sockets:
            listener.close()
        super().terminate_all()


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT, and then finish the work in hand."""
    # Workers are fresh interpreters, which find their settings in the environment.
    for name, value in settings.model_dump(exclude_none=True).items():
        os.environ[PREFIX + name.upper()] = str(value)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["PROMETHEUS_DISABLE_CREATED_SERIES"] = "true"
    # uvicorn raises the signal again once it has drained. A clean stop is status 0.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    config = uvicorn.Config(
        "beamscore.server.app:Service",
        factory=True,
        host=settings.host,
        port=settings.port,
        workers=settings.workers,
        http=Protocol,
        lifespan="on",
        ws="none",
        log_config=logs.CONFIG,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=math.ceil(settings.deadline_s + settings.stall_s),
        timeout_worker_healthcheck=30,
    )
    logs.event("starting", kernels=kernels.RUNNING)
    (_serve_here if settings.workers == 1 else _supervise)(config, settings)


def _serve_here(config: uvicorn.Config, settings: Settings) -> None:
    from beamscore.server.app import Service  # Prometheus reads its variables on import.

    service = Service(settings)
    service.load()
    config.app, config.factory = service, False
    server = uvicorn.Server(config)
    server.run()
    if not server.started:
        raise ServiceError(_NOT_STARTED)


def _supervise(config: uvicorn.Config, settings: Settings) -> None:
    # What can be wrong is found here, once and with its reason, before any worker starts.
    settings.read_key()
    for path in catalog.installed(settings.models).values():
        Model(path, settings.device)
    parent = _SHARED_MEMORY if os.access(_SHARED_MEMORY, os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="beamscore-metrics-", dir=parent) as folder:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        supervisor = _Supervisor(config, [config.bind_socket()])
        supervisor.run()
    if supervisor.failed:
        raise ServiceError(_NOT_STARTED)
