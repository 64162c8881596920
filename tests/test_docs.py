"""The code in the docs runs, and prints what its comments say."""

import re

import numpy as np

from tests.support import ROOT


def blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def run(code, capsys):
    exec(code, names := {})
    said = [line.partition("# ")[2] for line in code.splitlines() if line.startswith("print")]
    assert capsys.readouterr().out.splitlines() == said
    return names


def test_the_readmes_first_example_prints_what_it_says(server, capsys):
    run(blocks("README.md")[0].replace("http://127.0.0.1:8000", server.url), capsys)


def test_the_first_grid_ends_in_the_symbols_that_were_sent(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = run("".join(blocks("docs/first-grid.md")), capsys)
    assert (tmp_path / "channel.png").stat().st_size > 5000

    y, prefixes = names["y"][:, :3], [44, 36, 36]  # The capture, as a sum of the subcarriers.
    waves = [
        np.exp(2j * np.pi * np.outer(range(-144, 144), range(-n, 512)) / 512) for n in prefixes
    ]
    samples = np.hstack([y[:, s] @ wave for s, wave in enumerate(waves)]) / 512**0.5
    np.testing.assert_allclose(names["to_grid"](samples, 512, prefixes, 288), y, atol=1e-9)
