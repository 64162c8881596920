"""One model file, loaded, checked and warm."""

import time
from functools import cached_property
from pathlib import Path

import numpy as np

from beamscore.errors import ModelError
from beamscore.method.grid.denoise.context import CONTEXT
from beamscore.method.grid.denoise.features import Views, features
from beamscore.method.grid.denoise.prior import Logits, Prior, prior_of
from beamscore.method.kernels.snapshot_views import CENTRING, mix_views, view_features
from beamscore.method.ndarrays import Array, Integer, Real
from beamscore.method.schedule import Levels
from beamscore.method.snapshot.self_error import error_of
from beamscore.runtime import catalog, format_2, sessions
from beamscore.runtime.bound import Bound
from beamscore.runtime.model_info import ModelInfo
from beamscore.runtime.sessions import Device, Session

REFERENCE_ENTRIES = 64 * 16
_MOST_FIXED, _LARGEST_FIXED = 12, 4 * REFERENCE_ENTRIES  # Each holds memory of its own.
_CHUNK = {"cpu": 16, "cuda": 512}  # Reference matrices per pass; on a CPU, what fits the cache.
_CUDA_BATCHES = (1, 8, 64, 512)


class Model:
    """A network with a step index in onnxruntime, and its schedule."""

    def __init__(self, path: Path, device: Device = "auto") -> None:
        self.name = path.stem
        self.is_shipped_default = path.resolve() == catalog.find(None).resolve()
        try:
            self._graph = path.read_bytes()
            self._open(path, device)
        except ModelError:
            raise
        except Exception as error:  # onnxruntime's errors share no base class.
            raise ModelError(
                f"{path} is not a usable model; copy it again, or make it with "
                f"`beamscore-train export`. {error}"
            ) from error

    def _open(self, path: Path, device: Device) -> None:
        self._session, self.device = sessions.open_session(self._graph, device)
        self._fixed: dict[tuple[int, ...], Session | Bound] = {}
        metadata = self._session.get_modelmeta().custom_metadata_map
        self.info = ModelInfo.from_metadata(metadata, str(path))
        self.levels = Levels(self.info.schedule)
        available = {output.name for output in self._session.get_outputs()}
        self._outputs = ["eps", "eps_error"] if "eps_error" in available else ["eps"]
        self._windows = None
        if self.info.windows is not None:
            self._windows, self._outputs = np.array(self.info.windows, np.float32), ["logits"]
        try:
            self.pass_seconds = self._warm_up_grid() if self.info.for_grids else self._warm_up()
        except Exception as error:
            if self.device == "cpu":
                raise
            # Without cuDNN a session opens, and its first convolution fails.
            self._open(path, "cpu")  # If that fails too, the model is to blame.
            sessions.decline_cuda(device, f"its first pass failed ({error}); {sessions.ADVICE}")

    @cached_property
    def uncalibrated(self) -> "Model":
        """The model to which the shipped default hands arrays of unknown phase."""
        return Model(catalog.find("robust"), self.device)

    def __call__(self, x: Real, k: Integer) -> tuple[Real, Real]:
        """ε for x [batch, 2, rows, columns], and the mean of |ε̂ − ε|² that is expected of each."""
        outputs = self.run(x, k)
        if len(outputs) == 2:
            return outputs[0], outputs[1]
        return outputs[0], error_of(x / self.levels.sigma[k, None, None, None], outputs[0])

    def run(self, x: Real, k: Integer) -> list[Real]:
        """One bare pass of the network."""
        if self._windows is None:
            return self._run_graph("x", x, k)
        views, levels = view_features(x, self.levels.sigma[k], self._windows, CENTRING)
        return list(mix_views(views, levels, self._run_graph("features", levels, k)[0]))

    def _run_graph(self, name: str, x: Real, k: Integer) -> list[Real]:
        count = len(x)
        if (
            self.device == "cuda"
        ):  # It plans its convolutions anew for each shape, so keep to a few.
            padded = np.arange(next((n for n in _CUDA_BATCHES if n >= count), count)) % count
            x, k = x[padded], k[padded]
        session = self._fixed.get(x.shape) or self._session_for(x.shape)
        outputs: list[Real] = session.run(self._outputs, {name: x, "k": k})
        return outputs if len(x) == count else [output[:count] for output in outputs]

    def prior(self, views: Views, k: Integer) -> Prior:
        """One pass of a network for grids."""
        if self.info.format_version < 3:
            each = format_2.inputs(views, k, self.levels.sigma)
            return format_2.prior(views, [self.outputs(inputs) for inputs in each])
        given = features(views)
        return prior_of(Logits(*self.outputs(given.inputs(k))), given, views.power.shape[3])

    def outputs(self, inputs: dict[str, Array]) -> list[Real]:
        """Of a network for grids, in the form that its file has."""
        names = Logits._fields if self.info.format_version > 2 else ("variance", "error")
        outputs: list[Real] = self._session.run(names, inputs)
        return outputs

    def chunk_size(self, shape: tuple[int, int]) -> int:
        """Matrices per pass. onnxruntime never gives back the memory of its largest batch."""
        # A long thin array costs more than its entries suggest: the network pads it to 4 wide.
        entries = max(shape[0], 4) * max(shape[1], 4)
        return max(1, _CHUNK[self.device] * REFERENCE_ENTRIES // entries)

    def _session_for(self, shape: tuple[int, ...]) -> Session | Bound:
        """The first few usual shapes each get a session of their own.

        A CPU session then folds and fuses more. A CUDA one keeps only its last shape's plan.
        """
        usual = (
            _CUDA_BATCHES if self.device == "cuda" else (1, self.chunk_size((shape[2], shape[3])))
        )
        full = len(self._fixed) >= _MOST_FIXED or shape[2] * shape[3] > _LARGEST_FIXED
        if full or shape[0] not in usual:
            return self._session
        names = self._session.get_inputs()[0].shape
        sizes = {name: n for name, n in zip(names, shape, strict=True) if isinstance(name, str)}
        session = sessions.fixed_session(self._graph, self.device, sizes)
        lone = self.device == "cpu" and shape[0] == 1
        return self._fixed.setdefault(shape, Bound(session) if lone else session)

    def _warm_up_grid(self) -> float:
        start = time.perf_counter()
        shapes = (1, 2, 2, 16, 32), (1, 4, 32), (1, CONTEXT), (1, 2)
        power, *known = (np.ones(shape, np.float32) for shape in shapes)
        views = Views(power, np.array([16]), *known)
        variance = self.prior(views, np.ones(1, np.int64)).variance
        if variance.shape != (1, 16, 2, 32) or not np.all(np.isfinite(variance) & (variance > 0)):
            raise ValueError("Its output variance is not positive and finite, or not in shape.")
        return time.perf_counter() - start

    def _warm_up(self) -> float:
        """Run the usual shapes once, and return the time of one pass at the reference size."""
        shape = min(64, self.info.max_rx), min(16, self.info.max_tx)
        rng, seconds = np.random.default_rng(0), []
        for size in [*(_CUDA_BATCHES if self.device == "cuda" else ()), 1, 1, 1, 1]:
            x = rng.standard_normal((size, 2, *shape), np.float32)
            start = time.perf_counter()
            eps = self.run(x, np.full(size, self.info.schedule.levels))[0]
            seconds.append(time.perf_counter() - start)
            if eps.shape != x.shape or not np.isfinite(eps).all():
                raise ValueError("Its output eps is not finite, or not shaped like x.")
        return min(seconds) * REFERENCE_ENTRIES / (shape[0] * shape[1])
