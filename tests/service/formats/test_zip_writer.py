import io
import subprocess
import zipfile

import pytest

from beamscore.formats import zip_writer
from tests.support import needs

FILES = {"a.npy": [b"one", memoryview(bytes(range(256)) * 300)], "empty": [], "b": [b"PK\5\6"]}


@pytest.fixture(params=["32 bits", "64 bits"])
def archive(request, monkeypatch):
    if request.param == "64 bits":
        monkeypatch.setattr(zip_writer, "_WIDE_FROM", 0)
    return b"".join(zip_writer.write(FILES))


def test_zipfile_reads_it(archive):
    with zipfile.ZipFile(io.BytesIO(archive)) as file:
        found = {name: file.read(name) for name in file.namelist()}
    assert found == {name: b"".join(chunks) for name, chunks in FILES.items()}


@needs("unzip")
def test_unzip_finds_no_fault(archive, tmp_path):
    (tmp_path / "a.zip").write_bytes(archive)
    subprocess.run(["unzip", "-tq", "a.zip"], cwd=tmp_path, check=True)
