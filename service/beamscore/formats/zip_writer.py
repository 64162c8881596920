"""A ZIP archive with no compression and no copy, several times quicker than zipfile writes one."""

import struct
import zlib
from collections.abc import Mapping

from beamscore.formats.base import Chunks

_WIDE_FROM = 1 << 30  # Bytes of contents, from which sizes take 64 bits. Fewer readers know those.
_ELSEWHERE = 0xFFFFFFFF  # In the place of such a size.
_DATE, _UNIX, _MODE = 0x21, 3 << 8, 0o600 << 16  # 1 January 1980; and the owner may read and write.


def write(files: Mapping[str, Chunks]) -> Chunks:
    sizes = [sum(map(len, chunks)) for chunks in files.values()]
    wide = sum(sizes) >= _WIDE_FROM
    version, position = 45 if wide else 20, 0
    archive, directory = list[bytes | memoryview](), bytearray()
    for (text, chunks), size in zip(files.items(), sizes, strict=True):
        name, checksum = text.encode("ascii"), 0
        for chunk in chunks:
            checksum = zlib.crc32(chunk, checksum)
        length, place = (_ELSEWHERE, _ELSEWHERE) if wide else (size, position)
        extra = struct.pack("<2H2Q", 1, 16, size, size) if wide else b""
        both = struct.pack("<5H3IH", version, 0, 0, 0, _DATE, checksum, length, length, len(name))
        head = b"PK\3\4" + both + struct.pack("<H", len(extra)) + name + extra
        extra = struct.pack("<2H3Q", 1, 24, size, size, position) if wide else b""
        directory += struct.pack("<4sH", b"PK\1\2", _UNIX | version) + both
        directory += struct.pack("<4H2I", len(extra), 0, 0, 0, _MODE, place) + name + extra
        archive += head, *chunks
        position += len(head) + size
    return [*archive, bytes(directory) + _end(len(files), len(directory), position, wide)]


def _end(count: int, size: int, position: int, wide: bool) -> bytes:
    """For a directory of so many entries and bytes, at this position."""
    end = b""
    if wide:
        end += struct.pack("<4sQ2H2I4Q", b"PK\6\6", 44, 45, 45, 0, 0, count, count, size, position)
        end += struct.pack("<4sIQI", b"PK\6\7", 0, position + size, 1)
        position = _ELSEWHERE
    return end + struct.pack("<4s4H2IH", b"PK\5\6", 0, 0, count, count, size, position, 0)
