import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from matplotlib.image import imread

from beamscore.cli import main
from beamscore.method import kernels
from beamscore.runtime import engine
from tests import grids
from tests.support import dft, json_bytes, mat_bytes, whole


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_estimate_converts_between_formats(tmp_path, y, expected):
    (tmp_path / "in.mat").write_bytes(mat_bytes(Y=np.dstack([y, y]), P=dft(16), noise_var=0.1))
    (tmp_path / "in.json").write_bytes(json_bytes(y=y, pilots="dft").decode().encode("utf-16"))
    np.save("y.npy", y)
    np.save("p.npy", dft(16))
    assert main(["estimate", "in.mat", "-o", "a.mat"]) == 0
    assert main(["estimate", "in.json", "-o", "b.npz", "--noise-var", "0.1"]) == 0
    assert main(["estimate", "y.npy", "-o", "c.JSON", "--noise-var=0.1", "--pilots", "p.npy"]) == 0
    with np.load("b.npz") as npz:
        outputs = (
            scipy.io.loadmat("a.mat")["H"][:, :, 1],
            npz["H"],
            whole(json.loads((tmp_path / "c.JSON").read_text())["h"]),
        )
    for h in outputs:
        np.testing.assert_allclose(h, expected.h, atol=1e-5)


def test_an_interrupted_estimate_leaves_the_old_output(tmp_path, y, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    np.save("y.npy", y)
    (tmp_path / "h.npy").write_text("earlier")
    monkeypatch.setattr(engine, "estimate", interrupt)
    assert main(["estimate", "y.npy", "-o", "h.npy", "--pilots", "dft"]) == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["h.npy", "y.npy"]
    assert (tmp_path / "h.npy").read_text() == "earlier"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("y.npy -o y.npy --pilots dft", "overwrite the input"),
        ("y.npy -o h.csv --pilots dft", "end it in .json"),
        ("y.npy -o no/h.npy --pilots dft", "a folder that exists"),
        ("y.npy --pilots dft", "give -o OUT, --plot PNG or both"),
        ("y.npy --plot h.jpg --pilots dft", "end h.jpg in .png"),
        ("y.npy -o h.npy --plot no/h.png --pilots dft", "a folder that exists"),
        ("y.npy -o h.npy", "pilots is missing"),
        ("none.npy -o h.npy", "No such file"),
    ],
)
def test_estimate_names_a_mistake(y, capsys, arguments, message):
    np.save("y.npy", y)
    assert main(["estimate", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["y.npy"]


def test_a_number_from_a_mat_file_is_quoted_as_a_number(tmp_path, capsys):
    ones = np.ones((12, 1), complex)
    (tmp_path / "in.mat").write_bytes(mat_bytes(Y=ones, P=ones, subcarrier_step=0.5))
    assert main(["estimate", "in.mat", "--grid", "-o", "h.mat"]) == 1
    assert "subcarrier_step is 0.5; give" in capsys.readouterr().err


def test_estimate_draws_with_or_without_an_output(tmp_path, y):
    pilots = grids.dmrs(2, 48, (2, 11), 14)
    (tmp_path / "slot.mat").write_bytes(mat_bytes(Y=(pilots.sum(0) + 0.1j).T, P=pilots.T))
    np.save("y.npy", y)
    assert main(["estimate", "slot.mat", "--plot", "$a$.PNG"]) == 0
    assert main(["estimate", "y.npy", "--pilots", "dft", "-o", "h.npy", "--plot", "b.png"]) == 0
    assert np.load("h.npy").shape == y.shape
    assert all(len(np.unique(imread(name)[..., 0])) > 100 for name in ("$a$.PNG", "b.png"))


def test_demo(capsys):
    assert main(["demo"]) == 0
    figures = map(float, re.findall(r"NMSE +(\S+) dB", capsys.readouterr().out))
    least_squares, ours, grid_least_squares, grid = figures
    assert grid < grid_least_squares - 8
    assert least_squares == pytest.approx(0, abs=0.5)
    assert ours < -9
    assert len(np.unique(imread("beamscore-demo.png")[..., 0])) > 100


def test_models(capsys):
    assert main(["models"]) == 0
    said = capsys.readouterr().out
    assert re.search(r"paper\n.*\n.*K = 100, gamma = 1, 40 to -22 dB\n.*55025", said)
    assert said.splitlines()[-1].startswith(f"kernels: {kernels.RUNNING}")


def test_bench_reports_in_paper_passes(capsys):
    assert main(["bench", "--seconds", "0", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    unit, trip = (report["timings"][name] for name in ("paper pass", "round trip, .npy"))
    assert trip["median_passes"] == pytest.approx(trip["median_ms"] / unit["median_ms"])
    assert report["worker_memory_mb"] > 0
