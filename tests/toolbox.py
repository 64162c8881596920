"""Slots as the 5G Toolbox holds them, and Octave scripts that are run on them."""

import numpy as np
import scipy.io

from tests import grids
from tests.support import gaussian, mat_bytes, octave

NOISE_VAR = 0.01
# The calls of MathWorks' examples, with the same arguments and options under our own names.
# Octave has no Name=Value, which the PDSCH example uses, so that is written as pairs.
PDSCH = (
    "[H, nVar] = beamscore_estimate_grid(carrier, rx, ind, sym, "
    "'PRGBundleSize', prg, 'CDMLengths', cdm);"
)
PUSCH = "[H, nVar] = beamscore_estimate_grid(carrier, rx, ind, sym, 'CDMLengths', cdm);"
SRS = (
    "[H, nVar] = beamscore_estimate_grid(carrier, rx, ind, sym, "
    "'AveragingWindow', [0 7], 'CDMLengths', cdm);"
)
CSI_RS = (
    "[H, nVar] = beamscore_estimate_grid(carrier, rx, ind(sym ~= 0), sym(sym ~= 0), "
    "'CDMLengths', cdm, 'AveragingWindow', [0 5]);"
)


def srs(blocks, hop):
    """Two ports on cyclic shifts of a comb, in the last symbol, on the resource blocks `hop`."""
    pilots = grids.dmrs(2, 12 * blocks, (13,), 14)
    return pilots * np.isin(np.arange(12 * blocks) // 12, hop)


def csi_rs(ports, blocks):
    """Groups of four ports, each on two subcarriers of a block and two symbols."""
    pilots, f = np.zeros((ports, 14, 12 * blocks), complex), np.arange(12 * blocks)
    for t in range(ports):
        first, one = 5 + 4 * (t // 16), (f % 12 // 2 == t // 4 % 4) * (-1.0) ** (t * f)
        pilots[t, first : first + 2] = np.outer([1, (-1) ** (t // 2)], one)
    return grids.scrambled(pilots)


def slot(rng, pilots, prg=None, start=0):
    """Variables for a script, and the true H. `prg` resource blocks share a random precoder."""
    h = grids.channel(rng, 4, pilots.shape, *grids.paths(rng, spread=0.004))
    if prg:
        bundle = (start + np.arange(pilots.shape[2]) // 12) // prg
        precoders = np.linalg.qr(gaussian(rng, bundle[-1] + 1, len(pilots), len(pilots)))[0]
        h = np.einsum("rtsf,ftu->rusf", h, precoders[bundle])
    indices = np.flatnonzero(pilots).reshape(len(pilots), -1).T
    variables = {
        "carrier": {"NSizeGrid": pilots.shape[2] // 12, "NStartGrid": start},
        "rx": grids.receive(rng, h, pilots, NOISE_VAR).T,
        "ref": pilots.T,
        "ind": (indices + 1).astype(np.uint32),
        "sym": pilots.flat[indices],
        "prg": prg or np.zeros((0, 0)),
        "cdm": [2, 1],
    }
    return variables, h.transpose(3, 2, 0, 1)


def run(script, variables, url, folder):
    """The script's variables once it has run. Any warning of beamscore's fails it."""
    (folder / "in.mat").write_bytes(mat_bytes(**variables))
    start = f"load in.mat; setenv('BEAMSCORE_URL', '{url}'); warning('error', 'beamscore:doubt');"
    octave(f"{start}\n{script}\nsave -v7 out.mat", folder)
    return scipy.io.loadmat(folder / "out.mat")
