import os
import subprocess
import sys

import pytest

from beamscore.method import kernels


def start(choice, code):
    command = [sys.executable, "-c", code]
    env = os.environ | {"BEAMSCORE_KERNELS": choice}
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)


def test_the_twins_can_be_forced():
    code = (
        "from beamscore.method.kernels import RUNNING, snapshot_sums;"
        "print(RUNNING, type(snapshot_sums.beam_gram).__name__)"
    )
    assert start("numpy", code).stdout == "numpy function\n"


def test_kernels_that_cannot_run_here_are_refused():
    assert "BEAMSCORE_KERNELS is 'neon'; this install" in start("neon", "import beamscore").stderr


@pytest.mark.parametrize("variant", kernels.BUILT)
def test_every_twin_has_its_kernel_and_every_kernel_its_twin(variant):
    assert {name for name in vars(kernels.BUILT[variant]) if name[0] != "_"} == set(kernels.TWINS)
