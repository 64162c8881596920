""".mat files of every kind, with MATLAB's axes.

A matrix is n_rx × n_p, and a grid is subcarriers × symbols × antennas × ports, as in the 5G
Toolbox. A batch's pages come last, and trailing axes of length 1 may be missing.
"""

import numpy as np

from beamscore.errors import InputError
from beamscore.formats import hdf5, mat5, octave_binary, octave_text, variables
from beamscore.formats.base import Decoded, Encoded, is_grid
from beamscore.formats.inflate import inflate
from beamscore.method.ndarrays import Array
from beamscore.request.limits import Limits
from beamscore.request.values import from_pairs
from beamscore.result import PER_PORT, Result

_KINDS = (hdf5, mat5, octave_binary, octave_text)
# MATLAB's first axes, and where they go.
_MATRIX, _GRID, _VECTOR = (-2, -1), (-1, -2, -3), (-1,)
_CHANNEL_GRID = (-1, -2, -4, -3)


def recognises(data: bytes) -> bool:
    return any(kind.recognises(data) for kind in _KINDS)


def read(data: bytes, limits: Limits, names: variables.Names = None) -> variables.Variables:
    if data.startswith(b"\x1f\x8b"):  # Octave's save -zip.
        data = inflate(data, limits, "the .mat file")
    for kind in _KINDS:
        if kind.recognises(data):
            found: variables.Variables = kind.read(data, limits, names)
            return found
    raise InputError(
        "this is not a .mat file of version 5 to 7.3, or Octave's text, binary or HDF5; write it "
        "with save -v7"
    )


def decode(body: bytes, limits: Limits, grid: bool = False) -> Decoded:
    def fit(y: Array, pilots: Array) -> bool:
        return y.shape[not grid : 2] == pilots.shape[not grid : 2]

    decoded = variables.to_fields(read(body, limits, variables.options(grid)), grid, fit)
    fields, axes = decoded.fields, _GRID if grid else _MATRIX
    for name, places in (("y", axes), ("pilots", axes), ("antenna_noise_var", _VECTOR)):
        array = fields.get(name)
        if isinstance(array, np.ndarray):
            array = from_pairs(array, name == "y" and array.ndim > len(axes))
            array = array.reshape(array.shape + (1,) * (len(places) - array.ndim))
            fields[name] = np.moveaxis(array, range(len(places)), places)
    return decoded


def encode(result: Result) -> Encoded:
    found, grid = variables.from_result(result), is_grid(result)
    places = _CHANNEL_GRID if grid else _MATRIX
    axes: dict[str, tuple[int, ...]] = dict.fromkeys(("H", "err_var") if grid else ("H",), places)
    axes |= {name: _VECTOR if name in PER_PORT else _MATRIX for name in result.measurements}
    for name, own in axes.items():
        array = np.moveaxis(np.asarray(found[name]), own, range(len(own)))
        found[name] = array if array.ndim > 1 else array[:, None]
    return Encoded(mat5.write(found))
