"""The service's settings. Each is a flag of `beamscore serve` and a BEAMSCORE_… variable."""

import re
from pathlib import Path

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

from beamscore.errors import InputError
from beamscore.formats.text import as_utf8
from beamscore.request.limits import MIB, Limits
from beamscore.runtime.cores import usable_cores
from beamscore.runtime.sessions import Device

PREFIX = "BEAMSCORE_"


class Settings(BaseSettings):
    """Limits and queues are per worker."""

    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, frozen=True, allow_inf_nan=False
    )

    host: str = Field("127.0.0.1", description="address to listen on")
    port: int = Field(8000, ge=1, le=65535, description="port to listen on")
    workers: PositiveInt = Field(1, description="processes; each serves short requests on one core")
    device: Device = Field("auto", description="where the networks run")
    models: Path | None = Field(None, description="folder of further models, watched for changes")
    warm: str | None = Field(
        None,
        pattern=r"^[1-9]\d{0,2}x[1-9]\d{0,2}(, ?[1-9]\d{0,2}x[1-9]\d{0,2}){0,7}$",
        description="up to eight array sizes to warm beside 64x16, such as 32x4,64x1",
    )
    threads: PositiveInt | None = Field(
        None, description="cores for one large batch; unset, the CPU quota over the workers"
    )
    max_body_mib: PositiveFloat = Field(64, description="largest body, also once decompressed")
    max_reply_mib: PositiveFloat = Field(256, description="largest reply to a request for grids")
    max_json_depth: int = Field(16, ge=4, le=100, description="deepest nesting of JSON")
    max_work: PositiveInt = Field(
        200_000, description="most matrices x steps per request, in matrices of 64x16"
    )
    max_queue: PositiveInt = Field(128, description="short requests in hand, and as many long ones")
    max_wait_s: PositiveFloat = Field(10, description="longest wait of a long request for its turn")
    max_buffered_mib: PositiveFloat = Field(
        512, description="bodies in hand, and as much of grids' replies"
    )
    deadline_s: PositiveFloat = Field(300, description="longest time for a whole request")
    stall_s: PositiveFloat = Field(
        10, description="longest pause in a transfer, and time for headers"
    )
    access_log: bool = Field(False, description="log every request, and not only failures")
    api_key_file: Path | None = Field(None, description="file with the key for /v1 and /v2")
    api_key: SecretStr | None = Field(None, exclude=True)  # No flag: `ps` would show it.

    @property
    def most_promised_mib(self) -> float:
        """For the channels of all grids in hand."""
        return max(self.max_buffered_mib, self.max_reply_mib)

    @property
    def limits(self) -> Limits:
        return Limits(int(self.max_body_mib * MIB), self.max_json_depth)

    @property
    def batch_threads(self) -> int:
        return self.threads or max(1, usable_cores() // self.workers)

    @property
    def warm_sizes(self) -> list[tuple[int, int]]:
        return [
            (int(n_rx), int(n_tx)) for n_rx, n_tx in re.findall(r"(\d+)x(\d+)", self.warm or "")
        ]

    def read_key(self) -> bytes | None:
        """The API key, if there is one."""
        if self.api_key is not None and self.api_key_file is not None:
            raise InputError(f"both {PREFIX}API_KEY and a key file are set; keep one")
        if self.api_key_file is not None:
            key = as_utf8(self.api_key_file.read_bytes()).strip()
        elif self.api_key is not None:
            key = self.api_key.get_secret_value().strip().encode()
        else:
            return None
        if not key or not all(0x20 <= byte < 0x7F for byte in key):
            raise InputError("the API key must be one line of ASCII, and not empty")
        return key
