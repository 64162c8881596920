"""Requests as users' own tools write them, and reference mathematics in plain NumPy."""

import io
import json
import shutil
import subprocess
import time
from pathlib import Path

import httpx
import numpy as np
import pytest
import scipy.io
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parents[1]
NPY = {"Content-Type": "application/x-npy"}
QUERY = "/v1/estimate?pilots=dft&noise_var=0.1"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def dft(n):
    return np.fft.fft(np.eye(n), norm="ortho")


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def qpsk(rng, *shape):
    return np.exp(0.5j * np.pi * (rng.integers(4, size=shape) + 0.5))


def db(estimate, truth):
    return 10 * np.log10(np.sum(np.abs(estimate - truth) ** 2) / np.sum(np.abs(truth) ** 2))


def parts(array):
    return {"re": np.real(array).tolist(), "im": np.imag(array).tolist()}


def whole(pair):
    return np.array(pair["re"]) + 1j * np.array(pair["im"])


def json_bytes(**fields):
    return json.dumps(
        {k: parts(v) if np.iscomplexobj(v) else v for k, v in fields.items()}
    ).encode()


def written(save, *args, **kwargs):
    file = io.BytesIO()
    save(file, *args, **kwargs)
    return file.getvalue()


def npy_bytes(array):
    return written(np.save, array)


def mat_bytes(compress=False, **variables):
    return written(scipy.io.savemat, variables, do_compression=compress)


def load(content):
    return np.load(io.BytesIO(content))


def octave(script, folder):
    command = ["octave-cli", "--no-init-file", "--no-history", "--quiet"]
    command += ["--path", str(ROOT / "clients"), "--eval", script]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


def connect(server, **options):
    return httpx.Client(base_url=server.url, timeout=60, trust_env=False, **options)


def metric(client, name, **labels):
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.05)
    return outcome
