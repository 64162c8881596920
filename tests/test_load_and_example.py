import csv
import subprocess
import sys

from tests.support import ROOT


def run(script, *arguments):
    command = [sys.executable, ROOT / script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200)


def test_a_short_load_test_of_every_kind(tmp_path):
    done = run("load_tests/run.py", "--mixed", "--users", 7, "--seconds", 2, "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    rows = list(csv.DictReader((tmp_path / "load.csv").read_text().splitlines()))
    assert len({row["kind"] for row in rows}) == 7
    assert all(0 < float(row["server_p50_ms"]) < float(row["client_p50_ms"]) for row in rows)
    assert (tmp_path / "load.png").stat().st_size > 5000


def test_a_wrong_answer_fails_the_load_test(tmp_path):
    flags = ("--kinds", "Single", "--users", 1, "--seconds", 1, "--worst-nmse-db=-40")
    done = run("load_tests/run.py", *flags, "-o", tmp_path)
    assert (done.returncode, "wrong answer" in done.stderr) == (1, True)


def test_the_uplink_example_in_its_quick_mode(tmp_path):
    done = run("examples/sionna_bler.py", "--quick", "-o", tmp_path / "a.png")
    assert done.returncode == 0, done.stderr
    middle = {line[:24].strip(): line[32:].split()[1] for line in done.stdout.splitlines()[1:]}
    assert int(middle["Sionna least squares"].removesuffix("/8")) > 4
    assert middle["beamscore"] == "0/8"
    assert (tmp_path / "a.png").stat().st_size > 5000
