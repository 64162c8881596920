"""NumPy's .npz: named variables, with batch axes first."""

import io
import zipfile
import zlib

import numpy as np

from beamscore.errors import InputError
from beamscore.formats import npy, variables, zip_writer
from beamscore.formats.base import Decoded, Encoded
from beamscore.method.ndarrays import Array
from beamscore.request.limits import MIB, Limits
from beamscore.result import Result

MAGIC = b"PK"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OverflowError, RuntimeError, ValueError)


def decode(body: bytes, limits: Limits, grid: bool = False) -> Decoded:
    def fit(y: Array, pilots: Array) -> bool:
        return y.shape[-1 - grid :] == pilots.shape[-1 - grid :]

    return variables.to_fields(read(body, limits, variables.options(grid)), grid, fit)


def encode(result: Result) -> Encoded:
    named = variables.from_result(result).items()
    return Encoded(zip_writer.write({f"{n}.npy": npy.write(np.asarray(v)) for n, v in named}))


def read(data: bytes, limits: Limits, names: variables.Names = None) -> variables.Variables:
    # zipfile builds an object for every directory entry before we could count them.
    variables.check_count(_directory_entries(data))
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            named = {member.filename.removesuffix(".npy"): member for member in members}
            kept = {name: m for name, m in named.items() if variables.wanted(name, names)}
            limits.check_bytes(sum(m.file_size for m in kept.values()), "the unpacked .npz")
            found = {n: _member(archive, kept[n]) if n in kept else None for n in named}
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"this is not a whole .npz file ({error}); write it with numpy.savez"
        ) from None
    if len(found) < len(members):
        raise InputError("the .npz holds one name twice; write it with numpy.savez")
    return found


def _directory_entries(data: bytes) -> int:
    """At most so many."""
    end, plain = data[-22:], data[-42:-38] != b"PK\x06\x07" and data.endswith(b"\0\0")
    if plain and end.startswith(b"PK\x05\x06") and end[14:16] == b"\0\0" and end[13] < 128:
        return int.from_bytes(end[12:14], "little") // 46  # The directory's size, over an entry's.
    return sum(data.count(b"PK\x01\x02", start, start + MIB) for start in range(0, len(data), MIB))


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray | str | None:
    if not member.filename.endswith(".npy"):
        return None
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("the .npz has an unusual compression; write it with numpy.savez")
    with archive.open(member) as file:  # Reading in pieces stops at the size that we checked.
        data = b"".join(iter(lambda: file.read(MIB), b""))
    try:
        array = npy.read(data)
    except npy.NotNumbersError:
        return None
    if array.dtype.kind not in "US" or array.size != 1:
        return array
    wide = "utf-32-be" if array.dtype.str.startswith(">") else "utf-32-le"
    encoding = "utf-8" if array.dtype.kind == "S" else wide
    return array.tobytes().decode(encoding, "replace").rstrip("\0")
