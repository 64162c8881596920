"""The Python interface to the pipeline."""

from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from beamscore.errors import InputError
from beamscore.request import grid, snapshot
from beamscore.request.excerpt import with_excerpt
from beamscore.request.messages import quote
from beamscore.result import Result
from beamscore.runtime import catalog, engine
from beamscore.runtime.cores import usable_cores
from beamscore.runtime.model import Model
from beamscore.runtime.sessions import Device


class Estimator:
    """Estimates MIMO channels from resource grids or snapshots. Threads may share one.

    A copy or a pickle holds no model, and opens it again: by its name, or from its file.

    Args:
        model: A shipped model's name, or the path of an `.onnx` file. With `default`, grids
            go to `wideband`.
        device: `cuda` fails unless the model really runs there; `auto` then takes the CPU.
        threads: Cores for a large batch. By default, all that the process may use.
    """

    def __init__(
        self,
        model: str | Path = catalog.DEFAULT,
        *,
        device: Device = "auto",
        threads: int | None = None,
    ) -> None:
        if threads is not None and threads < 1:
            raise InputError(f"threads is {threads}; give 1 or more")
        path = catalog.locate(model)
        self._source = path.absolute() if path == Path(model) else model
        self._model = Model(path, device)
        self._device, self._threads = device, threads or usable_cores()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, Model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._model = Model(catalog.locate(self._source), self._device)

    def estimate(
        self,
        y: ArrayLike,
        pilots: ArrayLike | str,
        noise_var: ArrayLike | None = None,
        *,
        channel_power: ArrayLike | None = None,
        snr_db: ArrayLike | None = None,
        antenna_noise_var: ArrayLike | None = None,
        delta: int | None = None,
        model: str | None = None,
    ) -> Result:
        """Estimate H from Y = H P + N.

        Any two of `noise_var`, `channel_power` and `snr_db` fix the scale, and the rest is
        estimated from `y`. Each is a scalar, or one value per matrix.

        Args:
            y: [..., n_rx, n_p] complex. Leading axes are a batch.
            pilots: [n_tx, n_p] of full row rank, or one for each matrix; "identity"; or "dft"
                (exp(−2πi·mn/N)/√N).
            noise_var: Per complex entry of `y`, so twice that of each real part.
            channel_power: The mean of abs(H)² per entry.
            snr_db: `channel_power` over the noise variance after decorrelation.
            antenna_noise_var: In place of `noise_var`, where antennas differ: [..., n_rx].
            delta: Δ, the levels that each step skips. None is the single step.
            model: Accepted as by `Client`; it must name this estimator's model.

        Raises:
            InputError: With the cause and the remedy.
        """
        scale = {"noise_var": noise_var, "channel_power": channel_power, "snr_db": snr_db}
        options = {"antenna_noise_var": antenna_noise_var, "delta": delta}
        chosen = _named(self._model, model)
        request = snapshot.validate({"y": y, "pilots": pilots, **scale, **options})
        return with_excerpt(engine.estimate(chosen, request, self._threads), request)

    def estimate_grid(
        self,
        y: ArrayLike,
        pilots: ArrayLike,
        noise_var: ArrayLike | None = None,
        *,
        antenna_noise_var: ArrayLike | None = None,
        symbols: ArrayLike | None = None,
        subcarrier_step: int | None = None,
        tones: ArrayLike | None = None,
        bundle: int | None = None,
        doppler: float | None = None,
        measure: bool = False,
        delta: int | None = None,
        model: str | None = None,
    ) -> Result:
        """Estimate h from y[r, s, f] = Σ_t h[r, t, s, f]·pilots[t, s, f] + noise.

        Args:
            y: [..., n_rx, n_sym, n_sc] complex, with subcarriers in order of frequency. Elements
                with no pilot on any port are ignored. Leading axes are a batch.
            pilots: [n_tx, n_sym, n_sc]: what each port sent, and zero where it sent no pilot.
                With the leading axes of `y`, each grid has its own.
            noise_var: Per complex element of `y`; a scalar, or one per grid. None estimates it.
            antenna_noise_var: In its place, where antennas differ: [n_rx] or [..., n_rx].
            symbols: The symbols to return, counting from 0. None is all.
            subcarrier_step: Return every so many subcarriers, from the first.
            tones: [n_sc] rising integers: each column's frequency in subcarriers, where some are
                left out. None is 0, 1, 2, …
            bundle: The channel may jump wherever `tones` reaches a multiple of this. 0 promises
                that it does not, and None lets the data decide.
            doppler: The largest Doppler shift in cycles per symbol, for pilots that cannot show it.
            measure: Whether to fill the result's `measurements`.
            delta: Δ, the levels that each step skips. None is the single step.
            model: Accepted as by `Client`; it must name this estimator's model for grids.

        Returns:
            A result whose `h` is [..., n_rx, n_tx, n_sym, n_sc]. `err_var` broadcasts against it.

        Raises:
            InputError: With the cause and the remedy.
        """
        chosen = self._model if model == self._model.name else _named(self._grid_model, model)
        fields = {
            "y": y,
            "pilots": pilots,
            "noise_var": noise_var,
            "antenna_noise_var": antenna_noise_var,
            "symbols": symbols,
            "subcarrier_step": subcarrier_step,
            "tones": tones,
            "bundle": bundle,
            "doppler": doppler,
            "measure": None if measure is False else measure,  # With no options, none are parsed.
            "delta": delta,
        }
        request = grid.validate(fields)
        return with_excerpt(engine.estimate(chosen, request, self._threads), request)

    @cached_property
    def _grid_model(self) -> Model:
        if self._model.name != catalog.DEFAULT or self._model.info.for_grids:
            return self._model
        return Model(catalog.find(catalog.WIDEBAND), self._device)


def _named(model: Model, name: str | None) -> Model:
    if name is not None and name != model.name:
        remedy = f"for {quote(name)}, make Estimator({quote(name)})"
        if name == catalog.WIDEBAND and not model.info.for_grids:
            remedy += ", and call estimate_grid"
        raise InputError(f"this estimator runs {quote(model.name)}; {remedy}")
    return model
