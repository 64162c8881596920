import csv
import runpy
import sys

import pytest

from tests.support import ROOT


@pytest.fixture
def run(monkeypatch):
    """Runs a script in this process, which has made its slow imports already."""

    def as_main(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(ROOT / script), run_name="__main__")

    return as_main


def test_a_short_load_test_of_every_kind(run, tmp_path):
    run("load_tests/run.py", "--mixed", "--users", 7, "--seconds", 2, "-o", tmp_path)
    rows = list(csv.DictReader((tmp_path / "load.csv").read_text().splitlines()))
    assert len({row["kind"] for row in rows}) == 7
    assert all(0 < float(row["server_p50_ms"]) < float(row["client_p50_ms"]) for row in rows)
    assert (tmp_path / "load.png").stat().st_size > 5000


def test_a_wrong_answer_fails_the_load_test(run, tmp_path):
    flags = ("--kinds", "Single", "--users", 1, "--seconds", 1, "--worst-nmse-db=-40")
    with pytest.raises(SystemExit, match="wrong answer"):  # With a message, the status is 1.
        run("load_tests/run.py", *flags, "-o", tmp_path)


def test_the_uplink_example_in_its_quick_mode(run, tmp_path, capsys):
    run("examples/sionna_bler.py", "--quick", "-o", tmp_path / "a.png")
    lines = capsys.readouterr().out.splitlines()
    middle = {line[:24].strip(): line[32:].split()[1] for line in lines[1:]}
    assert int(middle["Sionna least squares"].removesuffix("/8")) > 4
    assert middle["beamscore"] == "0/8"
    assert (tmp_path / "a.png").stat().st_size > 5000
