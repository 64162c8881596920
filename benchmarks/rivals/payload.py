"""The work that every rival does: beamscore's own estimator, on a 64×16 matrix as raw bytes."""

import os

import numpy as np

from beamscore import Estimator

PORT = int(os.environ["PORT"])
ESTIMATOR = Estimator(device="cpu")


def estimate(raw: bytes) -> bytes:
    y = np.frombuffer(raw, np.complex64).reshape(64, 16)
    return ESTIMATOR.estimate(y, "dft", 1.0).h.tobytes()
