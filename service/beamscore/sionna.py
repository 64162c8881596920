"""A channel estimator that Sionna takes in place of its own. It needs the `sionna` extra."""

import itertools
import warnings
import weakref
from pathlib import Path
from typing import Any

import numpy as np

try:
    import torch
    from sionna.phy.ofdm import BaseChannelEstimator, ResourceGrid, ResourceGridMapper
except ImportError as error:
    raise ImportError(
        "beamscore.sionna needs Sionna 2 and torch; in a clone of beamscore, run "
        "`pip install '.[sionna]'`"
    ) from error

from beamscore.client import Client
from beamscore.errors import InputError
from beamscore.estimator import Estimator
from beamscore.request.messages import dimensions, quote
from beamscore.request.options import GridOptions, check_options
from beamscore.runtime import catalog

__all__ = ["ChannelEstimator", "EstimateWarning"]
_MOST_ENTRIES = 1 << 22  # Of h in one request, so that any batch is within a service's limits.
_INTERPOLATIONS = ("nn", "lin", "lin_time_avg")
# An operator takes no objects, so it finds its block by a number.
_BLOCKS: weakref.WeakValueDictionary[int, "ChannelEstimator"] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


class EstimateWarning(UserWarning):
    """A reason to doubt an estimate. Its text begins with `beamscore` and the warning's code."""


class ChannelEstimator(BaseChannelEstimator):  # type: ignore[misc]
    """`Estimator.estimate_grid` as a Sionna block. No gradient passes through it.

    Call it as `(y, no)`, with y [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size]. `no` has
    the first zero to three of those axes, or is None to have the noise estimated. It returns
    `(h_hat, err_var)`, each [batch, num_rx, num_rx_ant, num_tx, num_streams_per_tx,
    num_ofdm_symbols, num_effective_subcarriers]. A block gives each of beamscore's warnings once,
    as an `EstimateWarning`.

    It takes `LSChannelEstimator`'s arguments too, by name or position. `interpolation_type` and
    `interpolator` change nothing, since the estimate covers every element already.

    Args:
        resource_grid: With its pilots, guard carriers and DC null.
        url: A running service. Without it the estimate is made in this process.
        precision, device: As for any Sionna block.
        doppler: The largest Doppler shift in cycles per symbol, for pilots that cannot show it:
            speed / wavelength · `resource_grid.ofdm_symbol_duration`.
        model: A model's name, or in this process also a file.
        api_key: The service's key, if it has one.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        url: str | None = None,
        interpolator: object = None,
        precision: str | None = None,
        device: str | None = None,
        *,
        interpolation_type: str | None = None,
        doppler: float | None = None,
        model: str | Path = catalog.WIDEBAND,
        api_key: str | None = None,
        **unknown: object,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
        if url is not None and "://" not in url and interpolation_type is None:
            url, interpolation_type = None, url
        if interpolator is None and interpolation_type not in (None, *_INTERPOLATIONS):
            raise InputError(
                f"{quote(interpolation_type)} is neither an interpolation_type "
                f"({', '.join(_INTERPOLATIONS)}) nor a url; write that like http://127.0.0.1:8000"
            )
        if unknown:
            warnings.warn(
                f"ChannelEstimator ignores the keywords {quote(list(unknown))}; its own are url, "
                "doppler, model, api_key, precision and device",
                stacklevel=2,
            )
        self._grid = resource_grid
        self._doppler = check_options({"doppler": doppler}, GridOptions).doppler
        self._mapper = ResourceGridMapper(resource_grid, precision=precision, device=device)
        self._estimator = Estimator(model) if url is None else Client(url, api_key=api_key)
        self._model = None if url is None else str(model)
        self._register()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register()

    def _register(self) -> None:
        number = next(_NUMBERS)
        _BLOCKS[number] = self
        # As a tensor it is an input of a compiled graph, so that one graph serves every block.
        self._number = torch.tensor(number, device="cpu")
        self._shown: set[str] = set()

    def call(self, y: torch.Tensor, no: Any = None) -> tuple[torch.Tensor, torch.Tensor]:
        grid = self._grid
        data = y.new_zeros((1, grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols))
        no = None if no is None else torch.as_tensor(no, dtype=torch.float64).detach()
        pilots, width = self._mapper(data)[0].detach(), grid.num_effective_subcarriers
        h_hat, err_var = _estimate(y.detach(), pilots, no, self._number, width)
        return h_hat, err_var.expand(h_hat.shape)

    def _run(
        self, y: torch.Tensor, pilots: torch.Tensor, no: torch.Tensor | None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        grid = self._grid
        if y.ndim != 5 or y.shape[3:] != (grid.num_ofdm_symbols, grid.fft_size):
            raise InputError(
                f"y is {dimensions(tuple(y.shape))}; give [batch, num_rx, num_rx_ant, "
                f"{grid.num_ofdm_symbols}, {grid.fft_size}], with the guard carriers"
            )
        users, pilots = pilots.shape[:2], pilots.flatten(0, 1)
        noise = _noise(no, y.shape[:3])
        size = max(_MOST_ENTRIES // (y[0].numel() * len(pilots)), 1)
        estimates, errors = [], []
        for first in range(0, len(y), size):
            part = slice(first, first + size)
            given: dict[str, Any] = {name: value[part] for name, value in noise.items()}
            result = self._estimator.estimate_grid(
                y[part], pilots, **given, doppler=self._doppler, model=self._model
            )
            for code, text in zip(result.warning_codes, result.warnings, strict=True):
                if code not in self._shown:
                    warnings.warn(f"beamscore {code}: {text}", EstimateWarning, stacklevel=1)
                    self._shown.add(code)
            estimates.append(result.h.take(grid.effective_subcarrier_ind, -1))
            errors.append(np.take(result.err_var, grid.effective_subcarrier_ind, -1))
        h_hat, err_var = (
            torch.unflatten(torch.from_numpy(np.concatenate(parts)).to(y.device), 3, users)
            for parts in (estimates, errors)
        )
        return h_hat, err_var


@torch.library.custom_op(
    "beamscore::estimate_grid", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)
def _estimate(
    y: torch.Tensor, pilots: torch.Tensor, no: torch.Tensor | None, block: torch.Tensor, width: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """One opaque step to torch.compile, which cannot trace NumPy, onnxruntime or a socket."""
    return _BLOCKS[int(block)]._run(y, pilots, no)


@_estimate.register_fake
def _shapes(
    y: torch.Tensor, pilots: torch.Tensor, no: torch.Tensor | None, block: torch.Tensor, width: int
) -> tuple[torch.Tensor, torch.Tensor]:
    each = (*pilots.shape[:3], width)
    h_hat = y.new_empty((*y.shape[:3], *each), dtype=y.dtype.to_complex())
    return h_hat, y.real.new_empty((*y.shape[:2], 1, *each))


def _noise(no: torch.Tensor | None, shape: torch.Size) -> dict[str, torch.Tensor]:
    if no is None:
        return {}
    padded = (*no.shape, 1, 1, 1)[:3]
    if any(n not in (1, m) for n, m in itertools.zip_longest(no.shape, shape, fillvalue=1)):
        raise InputError(
            f"no is {dimensions(tuple(no.shape))}; give it the first axes of "
            f"{dimensions(tuple(shape))}, which is [batch, num_rx, num_rx_ant]"
        )
    no = no.reshape(padded).expand(shape)
    return {"noise_var": no[..., 0]} if (no == no[..., :1]).all() else {"antenna_noise_var": no}
