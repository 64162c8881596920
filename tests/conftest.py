import compileall
import gc
import os

import httpx
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from beamscore import Estimator
from beamscore.cli.support import local_server, synthetic
from tests.support import ROOT

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
for name in {name for name in os.environ if name.startswith("BEAMSCORE_")} - {"BEAMSCORE_KERNELS"}:
    del os.environ[name]
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # Huge pages for torch, which faults in fewer.


def pytest_collection_finish():
    # Under PYTHONDONTWRITEBYTECODE, each of some fifty processes would compile the source anew.
    for folder in ("service", "training"):
        compileall.compile_dir(ROOT / folder, quiet=2)
    gc.freeze()  # Later collections need not walk torch and Sionna.


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def channels():
    """64 channels of 64×16: the bundled eight, each eight times."""
    return np.tile(synthetic.sample(), (8, 1, 1))


@pytest.fixture(scope="session")
def y(channels):
    """One observation through DFT pilots, with a noise variance of 0.1."""
    return synthetic.observe(channels[0], 0.1, np.random.default_rng(1))


@pytest.fixture(scope="session")
def estimator():
    return Estimator(device="cpu")


@pytest.fixture(scope="session")
def expected(estimator, y):
    return estimator.estimate(y, "dft", 0.1)


@pytest.fixture(scope="session")
def server():
    with local_server.serve("--device", "cpu") as running:
        yield running


@pytest.fixture(scope="session")
def http(server):
    with httpx.Client(base_url=server.url, timeout=60, trust_env=False) as client:
        yield client
