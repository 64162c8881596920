"""How the time and the memory of a grid grow with its size."""

import argparse
import statistics
import time
import timeit
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from beamscore import Estimator
from beamscore.cli.support import timing
from beamscore.cli.support.synthetic_grids import Case, observe
from beamscore.runtime.cores import one_blas_thread

NOISE_VAR = 0.1


def growth(seconds: float, path: Path) -> None:
    """From `los_64x4` outwards, in bandwidth and in antennas."""
    families = {
        "64 antennas, 4 to 341 resource blocks": [(64, n) for n in (4, 13, 26, 52, 106, 273, 341)],
        "52 resource blocks, 4 to 256 antennas": [(n, 52) for n in (4, 16, 64, 128, 256)],
        "256 antennas, 52 to 273 resource blocks": [(256, n) for n in (52, 130, 273)],
    }
    estimator, calls = Estimator(device="cpu", threads=1), {}
    for n_rx, blocks in sorted({size for sizes in families.values() for size in sizes}):
        _, pilots, y = Case(True, n_rx, 4, blocks).draw(NOISE_VAR, np.random.default_rng(0))
        calls[f"{n_rx},{blocks}"] = partial(estimator.estimate_grid, y[0], pilots, NOISE_VAR)
    with one_blas_thread():
        timings = timing.measure({"unit": timing.paper_pass(), **calls}, seconds)
    passes = {name: found.median / timings["unit"].median for name, found in timings.items()}
    print(f"{'antennas,blocks':16}{'passes':>8}{'h MB':>8}{'NumPy peak MB':>15}")
    for name, call in calls.items():
        tracemalloc.start()
        size, peak = call().h.nbytes, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{name:16}{passes[name]:8.2f}{size / 1e6:8.1f}{peak / 1e6:15.1f}")

    figure = Figure((7, 4.6), layout="constrained")
    axes = figure.subplots()
    for (label, sizes), marker in zip(families.items(), "os^", strict=True):
        relative = [n_rx * blocks / (64 * 52) for n_rx, blocks in sizes]
        axes.loglog(relative, [passes[f"{n},{b}"] for n, b in sizes], marker + "-", label=label)
    axes.loglog(
        [0.2, 25], np.multiply([0.2, 25], passes["64,52"]), ":", color="grey", label="linear"
    )
    axes.set(xlabel="entries of h, over those of los_64x4", ylabel="paper passes")
    axes.set_title("estimate_grid on one thread: 4 ports, line of sight, 10 dB SNR")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)


def frames(seconds: float) -> None:
    """Ten times the symbols, ten times the subcarriers, and a new scrambling in every call."""
    estimator, rng = Estimator(device="cpu", threads=1), np.random.default_rng(0)
    print(f"{'4x2, symbols,subcarriers':26}{'first ms':>10}{'ms':>10}{'h MB':>8}{'peak MB':>10}")
    for n_sym, n_sc in ((140, 624), (1400, 624), (14, 3276), (14, 32760)):
        h, pilots = _slots(n_sym, n_sc, rng)
        call = partial(estimator.estimate_grid, _received(h, pilots, rng), pilots, NOISE_VAR)
        tracemalloc.start()
        start, size = time.perf_counter(), call().h.nbytes
        first, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        median = statistics.median(timeit.repeat(call, number=1, repeat=3))
        print(
            f"{f'{n_sym},{n_sc}':26}{first * 1e3:10.0f}{median * 1e3:10.0f}"
            f"{size / 1e6:8.1f}{peak / 1e6:10.1f}"
        )

    h, fixed = _slots(14, 624, rng)
    y, times, end = _received(h, fixed, rng), [], time.perf_counter() + seconds
    while time.perf_counter() < end:
        turn = np.exp(0.5j * np.pi * rng.integers(4, size=fixed.shape[1:])).astype(np.complex64)
        calls = [
            partial(estimator.estimate_grid, heard, sent, NOISE_VAR)
            for heard, sent in ((y, fixed), (y * turn, fixed * turn))
        ]
        times.append([timeit.timeit(call, number=1) for call in calls])
    same, new = 1e3 * np.median(times, 0)
    print(f"a slot: {same:.2f} ms, and {new / same:.2f} times that with a new scrambling each call")


def _slots(n_sym: int, n_sc: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Twelve moving paths to four antennas, from two ports with DMRS on two symbols of 14."""
    delay, shift = rng.uniform(0, 0.04, 12), 0.003 * np.cos(rng.uniform(0, 2 * np.pi, 12))
    gain = rng.normal(0, 24**-0.5, (4, 2, 1, 12, 2)) @ [1, 1j]
    over_time = gain * np.exp(2j * np.pi * np.outer(range(n_sym), shift))
    h = over_time @ np.exp(-2j * np.pi * np.outer(delay, range(n_sc)))
    pilots = np.zeros((2, n_sym, n_sc), np.complex64)
    cover = (-1) ** np.outer(range(2), range(n_sc // 2))
    pilots[:, np.isin(np.arange(n_sym) % 14, (2, 11)), ::2] = cover[:, None]
    return h.astype(np.complex64), pilots


def _received(h: np.ndarray, pilots: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.asarray(observe(h[None], pilots, NOISE_VAR, rng)[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20.0, help="to measure (default: 20)")
    parser.add_argument("--plot", type=Path, default=Path("growth.png"), help="of time by size")
    args = parser.parse_args()
    growth(0.75 * args.seconds, args.plot)
    frames(0.25 * args.seconds)
