"""What a picture says, read back from its lines and images."""

import copy
import dataclasses
import gc
import pickle
import sys
import tracemalloc

import numpy as np
import psutil
import pytest

from beamscore import Client, InputError
from beamscore.plots.despread import despread
from tests import grids
from tests.support import dft, gaussian

PILOTS = grids.dmrs(2, 240, (2, 11), 14)


def panel(figure, title):
    (axes,) = [axes for axes in figure.axes if axes.get_title().startswith(title)]
    return axes


def lines(figure, title):
    return {line.get_label(): line.get_xydata().T for line in panel(figure, title).lines}


def texts(figure):
    return " ".join(text.get_text() for canvas in figure.subfigs for text in canvas.texts).split()


def one_path(rng, pilots, n_rx=16, noise_var=0.01):
    """Of power 4, at a delay of 0.02."""
    phases = np.exp(2j * np.pi * rng.random((n_rx, len(pilots), 1, 1)))
    h = 2 * phases * np.exp(-2j * np.pi * 0.02 * np.arange(pilots.shape[2]))
    return grids.receive(rng, h, pilots, noise_var)


@pytest.mark.parametrize("name", grids.PATTERNS)
def test_least_squares_parts_the_ports_of_any_pattern(rng, name):
    pilots = grids.PATTERNS[name]
    h, port = gaussian(rng, 200, len(pilots), 1, 1), len(pilots) - 1
    row = np.count_nonzero(pilots[port], axis=1).argmax()
    y = grids.receive(rng, h, pilots, 0.01)
    points = despread(y, pilots, np.arange(pilots.shape[2]), port, row)
    assert len(points.tones) >= np.count_nonzero(pilots[port, row]) / 4
    error = np.mean(np.abs(points.h - h[:, port, 0]) ** 2)
    assert error == pytest.approx(0.01 * points.noise_gain.mean(), rel=0.15)


@pytest.mark.parametrize("remote", [False, True])
def test_a_grids_panels(estimator, server, rng, remote):
    y = one_path(rng, PILOTS)
    with Client(server.url) as client:
        result = (client if remote else estimator).estimate_grid(y, PILOTS, 0.01)
    pairs = (y[3, 2, ::2] / PILOTS[1, 2, ::2]).reshape(-1, 2).mean(1)
    y[:] = 0  # The caller's buffer is used again.
    figure, h = result.plot(antenna=3, port=1), result.h[3, 1]
    for title, part in (("Magnitude on symbol 2", np.abs), ("Phase", lambda z: np.angle(z, True))):
        drawn = lines(figure, title)
        np.testing.assert_allclose(drawn["least squares"], [range(1, 240, 4), part(pairs)], 1e-3)
        curve = drawn["beamscore"][1]
        np.testing.assert_allclose(curve[~np.isnan(curve)], part(h[2]), 1e-5)
    band = panel(figure, "Magnitude").collections[0].get_paths()[0].vertices
    width = np.ptp(band[band[:, 0] == 100, 1])
    assert width == pytest.approx(4 * np.sqrt(result.err_var[0, 1, 2, 100] / 2), rel=1e-3)
    image = panel(figure, "Estimated magnitude").images[0].get_array()
    np.testing.assert_allclose(image, 20 * np.log10(np.abs(h)), atol=1e-3)
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes if axes.get_title())


@pytest.mark.parametrize("pilots", [PILOTS[:1], grids.wifi(1)], ids=["comb", "DC null"])
def test_the_delay_profile_has_the_path_over_the_noise_floor(estimator, rng, pilots):
    drawn = lines(estimator.estimate_grid(one_path(rng, pilots), pilots, 0.01).plot(), "Delay")
    for delays, levels in (drawn["least squares"], drawn["beamscore"]):
        assert delays[levels.argmax()] == pytest.approx(0.02, abs=0.002)
        assert levels.max() == pytest.approx(6, abs=0.5)
    floor = drawn["floor by noise_var"][1, 0]
    assert np.median(drawn["least squares"][1]) == pytest.approx(floor, abs=1.5)


def test_a_snapshots_beamspace_before_and_after(estimator, rng):
    y, pilots = gaussian(rng, 2, 8, 6), gaussian(rng, 2, 4, 6)
    result = estimator.estimate(y, pilots, 1.0)
    before = np.linalg.lstsq(pilots[0].T, y[0].T)[0].T
    y[:], pilots[:] = 0, 0
    figure = result.plot()
    for title, h in (("least squares", before), ("beamscore", result.h[0])):
        beams = np.roll(dft(8) @ h @ dft(4), (4, 2), (0, 1))
        drawn = panel(figure, f"Beamspace: {title}").collections[0].get_array()
        np.testing.assert_allclose(drawn, 20 * np.log10(np.abs(beams.T)), atol=1e-3)
    assert texts(figure)[:5] == ["The", "first", "of", "2", "snapshots:"]


def test_odd_requests_are_drawn_without_complaint(estimator, rng):
    small, y = grids.dmrs(1, 12), 1e-9 * one_path(rng, PILOTS, 1)
    for result in (
        estimator.estimate_grid(0 * small, small, 0),
        estimator.estimate_grid(y, PILOTS, symbols=[13, 0], subcarrier_step=1000),
        estimator.estimate_grid(y[..., :12], grids.with_zeros(PILOTS[:1, :, :12], np.s_[..., 1:])),
        estimator.estimate(np.zeros((1, 1), complex), "identity", 0),
    ):
        result.plot().draw_without_rendering()


def test_warnings_and_names_are_drawn_as_text_and_a_notebook_gets_a_png(estimator, y):
    result = estimator.estimate(y, "dft", 10.0)
    result.model = "$\\frac$ 模\n\udcff"
    result.warnings.append("ignored ['$x^$']")
    result.warning_codes.append("ignored_variables")
    figure = result.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    shown = " ".join(texts(figure))
    assert all(text in shown for text in (*result.warnings, r"$\frac$ \u6a21\n\udcff"))


def test_mistakes(estimator, rng, expected):
    result = estimator.estimate_grid(one_path(rng, PILOTS, 2), PILOTS)
    for wrong in ({"port": 2}, {"antenna": -1}, {"antenna": 0.5}):
        with pytest.raises(InputError, match="from 0 to 1"):
            result.plot(**wrong)
    with pytest.raises(InputError, match="leave them out for a snapshot"):
        expected.plot(port=1)
    with pytest.raises(InputError, match="nothing of its request"):
        dataclasses.replace(result).plot()


def test_a_result_keeps_one_item_of_its_request_and_no_new_field(estimator, rng):
    def estimate():
        y = np.tile(one_path(rng, PILOTS, 8), (24, 1, 1, 1))
        return estimator.estimate_grid(y, PILOTS, symbols=[2], subcarrier_step=240)

    estimate()  # What is remembered of the pilots is not the result's.
    tracemalloc.start()
    result = estimate()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    del result
    held -= tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2 * (8 * 2 * 240 * 8)  # Twice one grid's symbols with pilots.
    result = estimator.estimate_grid(one_path(rng, PILOTS, 1), PILOTS)
    assert not [name for name in dataclasses.asdict(result) if name.startswith("_")]
    assert pickle.loads(pickle.dumps(copy.copy(result))).plot().axes


@pytest.mark.skipif(sys.platform != "linux", reason="reads another process's libraries")
def test_the_server_never_imports_matplotlib(server, y, rng):
    def has_it(process):
        return any("matplotlib" in mapped.path for mapped in process.memory_maps())

    with Client(server.url) as client:
        client.estimate_grid(one_path(rng, PILOTS, 1), PILOTS)
        client.estimate(y, "dft").plot()
    assert (has_it(psutil.Process()), has_it(psutil.Process(server.process.pid))) == (True, False)
