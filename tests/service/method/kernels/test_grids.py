"""The grids' kernels against their twins, with the arguments that random layouts give them."""

import sys
from collections import defaultdict

import numpy as np
import pytest

from beamscore.method import kernels
from beamscore.method.grid import spectra
from beamscore.method.grid.denoise import solver
from beamscore.method.grid.layout.pattern import analyse
from tests import grids, twins
from tests.support import db, gaussian, qpsk

TWINS = {name: twin for name, twin in kernels.TWINS.items() if ".grid." in twin.__module__}
# The arrays of whole numbers that a kernel is handed, and looks nothing up by.
NO_INDICES = {
    "overview": {"ports"},
    "tile_means": {"outline"},
    "quirk_odds": {"outline", "ports"},
    "motion_of": {1},
} | dict.fromkeys(
    ["in_beams", "responses_of", "course_of", "write_channel"],
    frozenset({"angles", "kept", "outline", "profile"}),
)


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
            found[name].append(twins.copied(list(arguments)))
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
            # Rounding decides how very strong neighbours share a path.
            if name == "solve_directly":
                arguments[3] = np.minimum(arguments[3], 100)
            # Weights underflow, and draws that are all alike disagree by the square of rounding.
            nothing = np.finfo("f").eps ** 2 if name == "tile_means" else 1e-20
            twins.assert_matches_twin(TWINS[name], *arguments, nothing=nothing)


@pytest.fixture(scope="module")
def first_calls(estimator):
    found = calls(estimator, 11)
    assert found.keys() == TWINS.keys()
    return {name: each[0] for name, each in found.items()}


@pytest.mark.parametrize("name", TWINS)
def test_wrong_arrays_are_refused_or_read_within_bounds(first_calls, name):
    twins.assert_refuses_bad_arrays(TWINS[name], *first_calls[name], free=None)


@pytest.mark.parametrize("name", TWINS)
def test_whole_numbers_out_of_range_are_refused(first_calls, name):
    """Those that are only a little wrong may be taken, while the sanitizers watch."""
    for variant in twins.variants(TWINS[name]).values():
        for path, holder, key in twins.leaves(given := twins.as_read(variant, first_calls[name])):
            right = np.array(holder[key])
            for value in (-1, 0, 300, -1 << 62, 1 << 62) if right.dtype.kind == "i" else ():
                wrong = right.copy()
                wrong.reshape(-1)[-1:] = value
                raised = twins.outcome_with(variant, given, holder, key, wrong[()])
                if abs(value) > 300 and right.ndim and key not in NO_INDICES.get(name, ()):
                    assert raised is ValueError or not right.size, path


@pytest.mark.parametrize("name", TWINS)
def test_no_value_leads_a_kernel_out_of_bounds(first_calls, name):
    """The sanitizers watch. The shapes are right, so nothing is refused."""
    for variant in twins.variants(TWINS[name]).values():
        for path, holder, key in twins.leaves(given := twins.as_read(variant, first_calls[name])):
            right = np.array(holder[key])
            for value in (0, -1, np.nan, np.inf) if right.dtype.kind in "fc" else ():
                raised = twins.outcome_with(
                    variant, given, holder, key, np.full_like(right, value)[()]
                )
                assert raised is None, path


@pytest.mark.parametrize("seed", range(15, 21))
def test_an_install_without_a_compiler_gives_the_same_channel(estimator, seed, monkeypatch):
    y, pilots, options = request(seed)
    expected = estimator.estimate_grid(y, pilots, **options)
    running(monkeypatch, lambda name, _: TWINS[name])
    found = estimator.estimate_grid(y, pilots, **options)
    assert db(found.h, expected.h) < -50
    assert db(found.err_var, expected.err_var) < -40
    assert found.warning_codes == expected.warning_codes


@pytest.mark.parametrize("n_sc", [1, 12, 35, 48, 125, 147, 256, 630])
def test_the_spectrum_is_the_sum_that_defines_it(rng, n_sc):
    pattern = analyse(np.ones((1, 1, n_sc)), np.zeros(1, int), 1)
    h, residual = gaussian(rng, 2, 1, 11, *pattern.pilots.shape).astype("F")
    weights = spectra.Weights(np.full((1, 1), 3, "f"), pattern.pilots * 2j)
    found = spectra.to_delays(
        h, residual[:, :, 0], weights, pattern, np.array([-5]), np.array([4.0])
    )
    delays = np.arange(-5 - spectra.HALO, pattern.delays - 5 + spectra.HALO)
    waves = np.exp(2j * np.pi * np.outer(pattern.positions, delays) / pattern.n_fft)
    assert db(found, (3 * pattern.shares * h + residual * weights.matched) @ waves / 2) < -100
