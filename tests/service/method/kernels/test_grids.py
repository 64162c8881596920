"""The grids' kernels against their twins, with the arguments that random layouts give them."""

import sys
from collections import defaultdict

import numpy as np
import pytest

from beamscore.method import kernels
from beamscore.method.grid import spectra
from beamscore.method.grid.denoise import solver
from tests import grids
from tests.support import db, gaussian, qpsk
from tests.twins import assert_matches_twin, assert_refuses_bad_arrays, variants

TWINS = {name: twin for name, twin in kernels.TWINS.items() if ".grid." in twin.__module__}


def request(seed):
    """y, pilots and options, on any antennas, rows and comb, and with any quirk."""
    rng = np.random.default_rng(seed)
    n_rx, ports = rng.choice([1, 2, 3, 5, 18]), rng.choice([1, 2, 3, 4])
    n_sc, symbols = 2 * rng.integers(12, 200 if seed % 2 else 35), [(2,), (2, 11), (0, 3, 6, 9)]
    pilots = grids.dmrs(ports, n_sc, symbols[seed % 3], 14)
    n_rx = 3 if seed == 11 else n_rx  # That one calls every kernel.
    if seed % 5 == 4:
        pilots = qpsk(rng, ports, 3, n_sc // 3 + 12) * (rng.random((3, n_sc // 3 + 12)) < 0.8)
    h = np.array([grids.channel(rng, n_rx, pilots.shape, *grids.paths(rng)) for _ in range(2)])
    h *= np.exp(0.03j * rng.standard_normal((n_rx, 1, 1, 1)) * np.c_[: pilots.shape[1]])
    h[1, ..., pilots.shape[2] // 2 :] *= rng.choice([1, -1])
    noise_var = 10 ** rng.uniform(-2, 0.5)
    y = grids.receive(rng, h, pilots, noise_var).astype(rng.choice(["F", "D"]))
    return y, pilots, {"noise_var": rng.choice([None, noise_var]), "subcarrier_step": seed % 4 or 1}


def running(monkeypatch, replace):
    """Put `replace(name, kernel)` in the place of each kernel, wherever it was imported."""
    for module in [m for name, m in sys.modules.items() if name.startswith("beamscore.")]:
        for name in TWINS.keys() & vars(module).keys() if module.__file__.endswith(".py") else ():
            monkeypatch.setattr(module, name, replace(name, getattr(module, name)))


def calls(estimator, seed):
    """The first few of each kernel."""
    found = defaultdict(list)

    def recorded(name, kernel):
        def record(*arguments):
            found[name].append([a.copy() if type(a) is np.ndarray else a for a in arguments])
            return kernel(*arguments)

        return record

    y, pilots, options = request(seed)
    with pytest.MonkeyPatch.context() as monkeypatch:
        running(monkeypatch, recorded)
        monkeypatch.setattr(solver, "_MOST_DIRECT", 8 if seed == 11 else 400)
        estimator.estimate_grid(y, pilots, **options)
    return {name: each[:3] for name, each in found.items()}


@pytest.mark.parametrize("seed", range(15))
def test_every_variant_agrees_with_the_twins(estimator, seed):
    for name, each in calls(estimator, seed).items():
        for arguments in each:
            if (
                name == "direct_amounts"
            ):  # Rounding decides how very strong neighbours share a path.
                arguments[3] = np.minimum(arguments[3], 100)
            assert_matches_twin(TWINS[name], *arguments)


def test_wrong_arrays_are_refused_or_read_within_bounds(estimator):
    found = calls(estimator, 11)
    assert found.keys() == TWINS.keys()
    for name, (arguments, *_) in found.items():
        anywhere = [(place, axis) for place in range(len(arguments)) for axis in range(6)]
        assert_refuses_bad_arrays(TWINS[name], *arguments, free=anywhere)


def test_indices_out_of_range_are_refused(estimator):
    found = calls(estimator, 11)
    indices = {
        "tile_looks": [1],
        "add_path_powers": [1, 2],
        "explain_looks": [3, 5, 7],
        "add_channel_shares": [2, 3],
        "noise_figures": [2],
        "add_tile_means": [1, 4, 7, 8, 9, 10, 13, 14, 16],
        "add_innovations": [3, 4, 5],
        "add_crosses": [3, 5, 6, 7, 8, 10],
        "residual_figures": [1, 2],
        "best_delays": [4],
        "motion_doubts": [2],
        "write_channel": [2, 5],
    }
    for name, places in indices.items():
        for variant in variants(TWINS[name]).values():
            for place, value in [(place, value) for place in places for value in (-1, 1 << 40)]:
                arguments = [a.copy() if type(a) is np.ndarray else a for a in found[name][0]]
                arguments[place].flat[-1] = value
                with pytest.raises(ValueError, match=r"must|shape"):
                    variant(*arguments)


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_no_value_leads_a_kernel_out_of_bounds(estimator, value):
    """The sanitizers watch, and the results keep their shapes."""
    for name, (arguments, *_) in calls(estimator, 11).items():
        for variant in variants(TWINS[name]).values():
            usual, odd = (
                [a.copy() if type(a) is np.ndarray else a for a in arguments] for _ in "ab"
            )
            for array in (a for a in odd if type(a) is np.ndarray and a.dtype.kind in "fc"):
                array[...] = value
            results = (r if type(r) is tuple else [r] for r in (variant(*usual), variant(*odd)))
            assert all(np.shape(a) == np.shape(b) for a, b in zip(*results, strict=True))


@pytest.mark.parametrize("seed", range(15, 21))
def test_an_install_without_a_compiler_gives_the_same_channel(estimator, seed, monkeypatch):
    y, pilots, options = request(seed)
    expected = estimator.estimate_grid(y, pilots, **options)
    running(monkeypatch, lambda name, _: TWINS[name])
    found = estimator.estimate_grid(y, pilots, **options)
    assert db(found.h, expected.h) < -50
    assert db(found.err_var, expected.err_var) < -40
    assert found.warning_codes == expected.warning_codes


@pytest.mark.parametrize("n_fft", [2, 24, 70, 96, 250, 294, 512, 1260])
def test_the_spectrum_is_the_sum_that_defines_it(rng, n_fft):
    positions, start = n_fft // 2 + 1, -5
    h, weights = gaussian(rng, 1, 11, 1, 1, positions).astype("F"), np.ones((1, 1, positions), "f")
    found = np.empty((1, 11, 1, 1, n_fft + 3), "F")
    given = h, h[:, :, 0], weights, weights + 0j, np.array([start]), np.array([0.5])
    spectra.write_delays(*given, n_fft, 0, 11, found)
    cycles = np.outer(np.arange(positions) - (positions - 1) / 2, start + np.arange(n_fft + 3))
    assert db(found, h @ np.exp(2j * np.pi * cycles / n_fft)) < -100
