"""What people hand to `copy`, `pickle` and `multiprocessing`."""

import copy
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

from beamscore import Client, Estimator
from beamscore.runtime import catalog
from tests import grids
from tests.support import gaussian

# In an interpreter of its own, since the tests' has threads and should not fork.
POOL = """
import multiprocessing, sys, threading
import numpy as np
import beamscore
from beamscore.method.parts import each, slices
from beamscore.runtime import chunks

def inherited(scale):
    return client.estimate(scale * y, "identity", 0).h

def on_two_threads():
    threads = set()
    meet = threading.Barrier(2, timeout=20)
    with chunks.shared_out(2):
        each(lambda _: (meet.wait(), threads.add(threading.get_ident())), slices(2, 1))
    return len(threads)

y, client = np.full((2, 2), 1j), beamscore.Client(sys.argv[1])
assert on_two_threads() == 2  # It now has a helper, which no child inherits.
inherited(1)  # It now has an open connection.
with multiprocessing.get_context("fork").Pool(3) as pool:
    for scale, h in enumerate(pool.map_async(inherited, range(1, 91), 1).get(30), 1):
        assert np.allclose(h, scale * y), "a process got another's answer"
    assert pool.apply(on_two_threads) == 2
    for one in (client, beamscore.Estimator()):
        assert np.allclose(pool.apply(one.estimate, (y, "identity", 0)).h, y)
assert np.allclose(inherited(2), 2 * y)
"""


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_used_estimator_or_client_gives_a_twin(twin, estimator, server, y, expected, rng):
    pilots = grids.dmrs(1, 48)
    received = gaussian(rng, 2, 1, 1) * pilots
    with Client(server.url) as client:
        for original in (estimator, client):
            h = original.estimate_grid(received, pilots, 0.1).h
            second = twin(original)
            np.testing.assert_allclose(second.estimate_grid(received, pilots, 0.1).h, h, atol=1e-5)
            np.testing.assert_allclose(second.estimate(y, "dft", 0.1).h, expected.h, atol=1e-5)


def test_a_pickle_finds_its_model_file_from_another_folder(tmp_path, monkeypatch, y):
    shutil.copy(catalog.find("paper"), tmp_path / "site.onnx")
    monkeypatch.chdir(tmp_path)
    estimator = Estimator("site.onnx")
    monkeypatch.undo()
    assert pickle.loads(pickle.dumps(estimator)).estimate(y, "dft", 0.1).model == "site"


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_forked_processes_each_get_their_own_answers(server):
    command = [sys.executable, "-c", POOL, server.url]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
