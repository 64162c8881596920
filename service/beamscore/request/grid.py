"""A validated request for resource grids."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from beamscore.errors import InputError, LimitError
from beamscore.method.ndarrays import Array, Complex, Integer, Real
from beamscore.request import grid_pilots, values
from beamscore.request.grid_pilots import GridPilots
from beamscore.request.limits import (
    MAX_ANTENNAS,
    MAX_CHANNEL,
    MAX_PORTS,
    MAX_SUBCARRIERS,
    MAX_SYMBOLS,
    MIN_SUBCARRIERS,
)
from beamscore.request.messages import dimensions, quote
from beamscore.request.options import GridOptions, check_names, check_options
from beamscore.result import Notice

FIELDS = (
    *("y", "pilots", "noise_var", "antenna_noise_var", "symbols", "subcarrier_step"),
    *("delta", "model", "pilot_symbols", "n_sym", "tones", "bundle", "doppler", "measure"),
)
_AXES = "y as [..., n_rx, n_sym, n_sc] and pilots as [n_tx, n_sym, n_sc]"
_AXES_IN_MAT = "in .mat files, K x N x R and K x N x P"


@dataclass(slots=True)
class GridRequest:
    """`y` is [grids, n_rx, pilot symbols, band], and zero where no port has a pilot."""

    y: Complex
    batch_shape: tuple[int, ...]
    pilots: GridPilots
    noise_var: Real | None  # [grids], or [grids, n_rx] if it was given for each antenna.
    first_tone: int
    symbols: Integer  # Those that are wanted.
    subcarrier_step: int
    options: GridOptions
    warnings: list[Notice]
    merged: bool = False  # From several callers' requests.

    @property
    def channel_shape(self) -> tuple[int, int, int, int]:
        _, n_tx, _, n_sc = self.pilots.values.shape
        return self.y.shape[1], n_tx, len(self.symbols), -(-n_sc // self.subcarrier_step)

    @property
    def jumps(self) -> Integer | None:
        """Where bundles begin, in subcarriers from the first, if the caller says."""
        if not (bundle := self.options.bundle):
            return None if bundle is None else np.zeros(0, int)
        return np.arange(-self.first_tone % bundle, self.pilots.tones[-1] + 1, bundle)

    @property
    def count(self) -> int:
        return len(self.y)

    def fields(self) -> dict[str, Any]:
        """The least that `validate` needs to make this request again, but for the model."""
        y = np.zeros((*self.y.shape[:-1], len(self.pilots.tones)), self.y.dtype)
        y[..., self.pilots.band] = self.y
        sent, tones = self.pilots.values, self.pilots.tones + self.first_tone
        return {
            "y": y.reshape(self.batch_shape + y.shape[1:]),
            "pilots": sent.reshape(self.batch_shape * (len(sent) > 1) + sent.shape[1:]),
            **values.noise_field(self.noise_var, self.batch_shape, 1),
            "pilot_symbols": self.pilots.symbols,
            "n_sym": self.pilots.n_sym,
            "symbols": self.symbols,
            "subcarrier_step": self.subcarrier_step,
            "tones": None if tones[0] == 0 and tones[-1] < len(tones) else tones,
            **self.options.model_dump(exclude={"model"}),
            "measure": self.options.measure or None,  # An older service knows no such option.
        }


def validate(fields: Mapping[str, Any]) -> GridRequest:
    """Check the options by their public names. None stands for one that was left out."""
    check_names(fields, FIELDS)
    if isinstance(fields.get("pilots"), str):
        raise InputError(
            f"pilots is {quote(fields['pilots'])}, which names a snapshot's; send it to estimate "
            f"(/v1/estimate, or model default), or give a grid: {_AXES}"
        )
    for name in ("y", "pilots"):
        if fields.get(name) is None:
            raise InputError(f"{name} is missing; give {_AXES}, zero where a port sends no pilot")
    options = check_options(fields, GridOptions)
    y, pilots = values.numbers("y", fields["y"]), values.numbers("pilots", fields["pilots"])
    pilots = values.from_pairs(pilots, pilots.ndim >= 4)
    y = values.from_pairs(y, y.shape[-3:-1] == pilots.shape[-2:])
    _check_shapes(y.shape, pilots.shape)
    held, n_sym = _held_symbols(fields, pilots.shape[-2])
    tones, first, span = None, 0, pilots.shape[-1]
    if (listed := fields.get("tones")) is not None:
        tones = _tones(listed, span)
        first, span = int(tones[0]), int(tones[-1] - tones[0]) + 1
        tones -= first
    batch, n_rx, real = y.shape[:-3], y.shape[-3], y.dtype.kind != "c"
    _check_size(n_rx, pilots.shape[-3], n_sym, span)
    if pilots.ndim > 3 and math.prod(pilots.shape[:-3]) > 1:
        pilots = np.broadcast_to(pilots, batch + pilots.shape[-3:])
    sent = grid_pilots.read(pilots, held, n_sym, tones)
    y = _at_pilots(y, sent)
    noise_var = values.noise(fields, batch, n_rx, "grid")
    if noise_var is not None and not batch:
        noise_var = np.asarray(noise_var)[None]
    wanted = _wanted(fields, n_sym)
    warnings = [values.REAL_Y] if real and y.any() else []
    return GridRequest(y, batch, sent, noise_var, first, *wanted, options, warnings)


@lru_cache(maxsize=64)
def _check_shapes(y: tuple[int, ...], pilots: tuple[int, ...]) -> None:
    given = f"y is {dimensions(y)} and pilots is {dimensions(pilots)}"
    if len(pilots) < 3 or len(y) < 3:
        snapshot = len(pilots) == 2 and y[-1:] == pilots[-1:] and len(y) >= 2
        remedy = "keep axes of length 1, such as a single port or symbol"
        if snapshot:
            remedy += ". A snapshot goes to estimate (/v1/estimate, or model default)"
        raise InputError(f"{given}, but a grid needs {_AXES} ({_AXES_IN_MAT}); {remedy}")
    in_matlab_order = y[:2] == pilots[:2] and pilots[0] >= MIN_SUBCARRIERS
    transpose = "these look like MATLAB's axes, subcarriers first: reverse them (.T in NumPy)"
    each = zip(pilots[-4::-1], y[-4::-1], strict=False)
    if len(pilots) > len(y) or any(n not in (1, m) for n, m in each) or y[-2:] != pilots[-2:]:
        remedy = "give both the same symbols and subcarriers, and pilots y's leading axes or none"
        remedy = transpose if in_matlab_order else remedy
        raise InputError(f"{given}, but a grid needs {_AXES} ({_AXES_IN_MAT}); {remedy}")
    n_tx, n_sym, n_sc = pilots[-3:]
    remedy = transpose if in_matlab_order and n_tx > n_sc else f"check the axes: {_AXES}"
    if n_sc < MIN_SUBCARRIERS:
        raise InputError(
            f"{given}: {n_sc} subcarriers are fewer than {MIN_SUBCARRIERS}; {remedy}, or send "
            "each subcarrier as a snapshot"
        )
    if y[-3] > MAX_ANTENNAS or n_tx > MAX_PORTS or n_sym > MAX_SYMBOLS or n_sc > MAX_SUBCARRIERS:
        raise LimitError(
            f"{given}, which is over the limit of {MAX_ANTENNAS} antennas, {MAX_PORTS} ports, "
            f"{MAX_SYMBOLS} symbols and {MAX_SUBCARRIERS} subcarriers; {remedy}, or split the grid"
        )


def _check_size(*shape: int) -> None:
    if math.prod(shape) > MAX_CHANNEL:
        raise LimitError(
            f"one grid's channel is {dimensions(shape)}, over the limit of {MAX_CHANNEL:,} "
            "entries; send fewer symbols or antennas at a time"
        )


def _tones(given: object, n_sc: int) -> Integer:
    tones = values.listed("tones", given)
    whole = tones.dtype.kind != "c" and bool(
        np.all((np.abs(tones) < 2**31) & (np.rint(tones) == tones))
    )
    if not whole or max(tones.shape, default=1) != n_sc or tones.size != n_sc:
        raise InputError(
            f"tones is {quote(given)}; give {n_sc} whole numbers, each column's frequency in "
            "subcarriers"
        )
    found = tones.ravel().astype(int)
    if (np.diff(found) <= 0).any():
        place = int(np.argmax(np.diff(found) <= 0))
        raise InputError(
            f"tones goes from {found[place]} to {found[place + 1]} after column {place} (counting "
            "from 0); put the columns of y, pilots and tones in rising order of frequency"
        )
    if found[-1] - found[0] >= MAX_SUBCARRIERS:
        raise LimitError(
            f"tones spans {found[-1] - found[0] + 1} subcarriers, over the limit of "
            f"{MAX_SUBCARRIERS}; give them in subcarriers, not in hertz"
        )
    return found


def _held_symbols(fields: Mapping[str, Any], count: int) -> tuple[Integer, int]:
    """Which symbols y and pilots hold, of how many. A caller may leave out those with no pilot."""
    held, n_sym = fields.get("pilot_symbols"), fields.get("n_sym")
    if held is None and n_sym is None:
        return np.arange(count), count
    if held is None or n_sym is None:
        raise InputError("pilot_symbols and n_sym go together; give both or neither")
    n_sym = values.whole_number("n_sym", n_sym, MAX_SYMBOLS)
    held = values.indices("pilot_symbols", held, n_sym)
    if len(held) != count or np.count_nonzero(held[1:] <= held[:-1]):
        raise InputError(
            f"pilot_symbols is {quote(held.tolist())}; list the {count} symbols that y and pilots "
            "hold, in rising order"
        )
    return held, n_sym


def _at_pilots(y: Array, sent: GridPilots) -> Complex:
    """A copy, with one axis of grids. Data elements may hold anything, NaN included."""
    kept = y if len(sent.rows) == y.shape[-2] else y.take(sent.rows, -2)
    kept = kept[..., sent.band].astype(values.complex_type(y), order="C", copy=kept is y)
    kept = kept.reshape(-1, *kept.shape[-3:])
    if sent.mask is not None:  # Several times quicker than assignment through flags.
        bits: Array = kept.view(np.int32 if kept.itemsize == 8 else np.int64)
        bits &= sent.mask

    def place(index: list[int]) -> list[int]:
        grid = map(int, np.unravel_index(index[0], y.shape[:-3]))
        return [*grid, index[1], int(sent.rows[index[2]]), index[3] + sent.band.start]

    return values.finite_complex("y", kept, place)


def _wanted(fields: Mapping[str, Any], n_sym: int) -> tuple[Integer, int]:
    symbols, step = fields.get("symbols"), fields.get("subcarrier_step")
    return (
        np.arange(n_sym) if symbols is None else values.indices("symbols", symbols, n_sym),
        1 if step is None else values.whole_number("subcarrier_step", step, 2**31),
    )
