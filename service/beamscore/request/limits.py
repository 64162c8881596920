"""How much one request may ask for."""

import sys
from dataclasses import dataclass

from beamscore.errors import LimitError

MIB = 2**20
MAX_ANTENNAS = 256
MAX_PORTS, MAX_SYMBOLS, MIN_SUBCARRIERS, MAX_SUBCARRIERS = 64, 2048, 12, 32768
MAX_CHANNEL = 2**28  # Entries of one grid's h.


@dataclass(frozen=True)
class Limits:
    """Bounds on decoding. The defaults suit a user's own files; the server sets tighter ones."""

    max_bytes: int = sys.maxsize // 2
    max_json_depth: int = 16
    quick: bool = False  # Refuse a format that is slow at any size.

    def check_bytes(self, size: int, what: str) -> None:
        if size > self.max_bytes:
            raise LimitError(
                f"{what} is over the limit of {self.max_bytes / MIB:g} MiB; send fewer matrices "
                "or grids per request, or raise the server's --max-body-mib"
            )
