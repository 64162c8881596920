"""Text as editors and shells save it, and long runs of numbers in it."""

import codecs
from collections.abc import Iterator

from beamscore.errors import InputError

# A C call holds the interpreter lock, so long bodies are handled in pieces of a millisecond or so.
PIECE = 1 << 17
_BY_MARK = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Our text formats begin with ASCII, so without a mark the zero bytes tell the encoding.
_BY_ZEROS = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}


def wide_encoding(data: bytes) -> str | None:
    """The name of the UTF-16 or UTF-32 encoding that `data` is in, if it is in one."""
    if b"\0" not in data[:4]:
        return None
    marked = next((name for mark, name in _BY_MARK if data.startswith(mark)), None)
    return marked or _BY_ZEROS.get("".join("0" if byte else "1" for byte in data[:4]))


def as_utf8(data: bytes) -> bytes:
    """UTF-8 without a byte-order mark, from UTF-8, UTF-16 or UTF-32 with or without one."""
    encoding = wide_encoding(data)
    if encoding:
        pieces = (data[start : start + PIECE] for start in range(0, len(data), PIECE))
        try:
            data = b"".join([text.encode() for text in codecs.iterdecode(pieces, encoding)])
        except UnicodeError:
            raise InputError(f"the text is damaged {encoding.upper()}; save it as UTF-8") from None
    return data.removeprefix(codecs.BOM_UTF8)


def split(data: bytes, start: int, end: int, separators: bytes) -> Iterator[bytes]:
    """`data[start:end]` in pieces of bounded length, cut at a separator, which is dropped."""
    while end - start > PIECE:
        cut = max(data.rfind(separator, start, start + PIECE) for separator in separators)
        if cut < 0:
            raise InputError(f"no number ends within {PIECE} bytes of byte {start}; write it again")
        yield data[start:cut]
        start = cut + 1
    yield data[start:end]
