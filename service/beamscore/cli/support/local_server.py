"""A real `beamscore serve` on a free loopback port, for benchmarks, load tests and tests."""

import http.client
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from beamscore.errors import ServiceError
from beamscore.method import kernels

HOST = "127.0.0.1"


@dataclass(frozen=True)
class LocalServer:
    process: "subprocess.Popen[bytes]"
    port: int
    log: Path

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def resident_mb(self) -> float:
        """Resident memory of the process, which is the worker when there is only one.

        It is NaN on Windows, which has neither /proc nor ps.
        """
        status = Path(f"/proc/{self.process.pid}/status")
        if status.exists():
            kib = status.read_text().partition("VmRSS:")[2].split()[0]
        elif sys.platform != "win32" and shutil.which("ps"):
            command = ["ps", "-o", "rss=", "-p", str(self.process.pid)]
            kib = subprocess.check_output(command, text=True)
        else:
            return math.nan
        return int(kib) * 1024 / 1e6


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def serve(
    *flags: str, port: int | None = None, env: Mapping[str, str] | None = None
) -> Iterator[LocalServer]:
    """A server with these flags and variables, and none of the caller's own settings."""
    port = port or free_port()
    command = [sys.executable, "-m", "beamscore", "serve", "--port", str(port), *flags]
    with launch(command, port, "/readyz", env) as server:
        yield server


@contextmanager
def launch(
    command: Sequence[str], port: int, probe: str, env: Mapping[str, str] | None = None
) -> Iterator[LocalServer]:
    """Any server, from when GET `probe` succeeds until the block ends."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("BEAMSCORE_")}
    inherited["BEAMSCORE_KERNELS"] = kernels.RUNNING
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("wb") as log:
        process = subprocess.Popen(
            command,
            stdout=log,
            stderr=log,
            start_new_session=True,
            env={**inherited, **(env or {})},
        )
        try:
            server = LocalServer(process, port, Path(log.name))
            _wait_until_ready(server, probe)
            yield server
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)
            with suppress(ProcessLookupError, AttributeError):  # None left, or no groups here.
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()


def _wait_until_ready(server: LocalServer, probe: str) -> None:
    deadline = time.monotonic() + 120
    while server.process.poll() is None and time.monotonic() < deadline:
        connection = http.client.HTTPConnection(HOST, server.port, timeout=10)
        with suppress(OSError, http.client.HTTPException), closing(connection):
            connection.request("GET", probe)
            if connection.getresponse().status == 200:
                return
        time.sleep(0.05)
    raise ServiceError(f"the server did not start:\n{server.log.read_text(errors='replace')}")
