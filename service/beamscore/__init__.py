"""Real-time MIMO channel estimation with a score network. These names are the public API."""

from beamscore.client import Client
from beamscore.errors import BeamscoreError, InputError, ModelError, ServiceError
from beamscore.estimator import Estimator
from beamscore.result import Result

__version__ = "0.1.0"
__all__ = [
    "BeamscoreError",
    "Client",
    "Estimator",
    "InputError",
    "ModelError",
    "Result",
    "ServiceError",
]
