"""Grids at 10 dB SNR, in paper passes: beside least squares, the floor, and Sionna's LMMSE."""

import argparse
import math
import time
from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
import torch
from sionna.phy import nr, ofdm

from beamscore import Estimator
from beamscore.cli.support import least_squares, synthetic, timing
from beamscore.cli.support.synthetic_grids import CASES, lte_72, observe
from beamscore.method.ndarrays import Complex
from beamscore.runtime.cores import one_blas_thread, usable_cores
from beamscore.sionna import ChannelEstimator

NOISE_VAR, BATCH, SLOT_S = 0.1, 64, 0.5e-3
LTE = "lte_72"  # It is given no noise_var.
ROWS = [*((name, 1) for name in CASES), ("small_4x2", BATCH), (LTE, 1), (LTE, BATCH)]
ON_TWO_THREADS = [("small_4x2", BATCH), (LTE, BATCH), ("carrier", 1)]
COLUMNS = OURS, SIONNA, NUMPY, FLOOR = "beamscore", "Sionna LS", "NumPy LS", "floor"
Method = Callable[[Complex], Complex]  # From y [grids, n_rx, n_sym, n_sc] to h.


def draw(name: str) -> tuple[Complex, ...]:
    """h, the pilots and y. A batch of `small_4x2` repeats the bundled channels in fresh noise."""
    rng = np.random.default_rng(0)
    if name == LTE:
        return lte_72(BATCH, NOISE_VAR, rng)
    h, pilots, _ = CASES[name].draw(NOISE_VAR, rng)
    h = np.resize(h, (BATCH if (name, BATCH) in ROWS else len(h), *h.shape[1:]))
    return h, pilots, observe(h, pilots, NOISE_VAR, rng)


def ours(name: str, pilots: Complex, threads: int = 1) -> Method:
    estimator = Estimator(device="cpu", threads=threads)
    return lambda y: estimator.estimate_grid(y, pilots, None if name == LTE else NOISE_VAR).h


def sionna_grid(name: str, pilots: Complex) -> Any:
    """5G's pilots reserve their whole symbols, and LTE's only their own elements."""
    n_tx, n_sym, n_sc = pilots.shape
    mask = pilots != 0 if name == LTE else pilots.any(2, keepdims=True).repeat(n_sc, 2)
    pattern = ofdm.PilotPattern(mask[None], pilots[mask].reshape(1, n_tx, -1))
    return ofdm.ResourceGrid(n_sym, n_sc, 30e3, num_streams_per_tx=n_tx, pilot_pattern=pattern)


def sionna_dmrs(name: str, pilots: Complex) -> tuple[Any, ...]:
    """The grid, single symbols, how many of them after the first, and two combs."""
    return sionna_grid(name, pilots), 1, int(pilots.any((0, 2)).sum()) - 1, 2


def from_block(block: Any) -> Method:
    no = torch.tensor(NOISE_VAR)
    return lambda y: block(torch.from_numpy(y[:, None]), no)[0][:, 0, :, 0].numpy()


def sionna_least_squares(name: str, pilots: Complex) -> Method:
    if name == LTE:
        return from_block(ofdm.LSChannelEstimator(sionna_grid(name, pilots), "lin"))
    return from_block(nr.PUSCHLSChannelEstimator(*sionna_dmrs(name, pilots), "lin"))


def floor(pilots: Complex) -> Method:
    """Read y's pilot symbols, take NumPy's FFT of each, one back for each port, and write h."""
    (n_tx, _, n_sc), rows = pilots.shape, np.flatnonzero(pilots.any((0, 2)))
    size = min(odd << max(math.ceil(math.log2(n_sc / odd)), 0) for odd in (1, 3, 5, 9, 15, 27))

    def run(y: Complex) -> Complex:
        padded = np.zeros((*y.shape[:2], len(rows), size), y.dtype)
        padded[..., :n_sc] = y[:, :, rows]
        # With its default scaling, NumPy's forward FFT would work in double precision.
        delays = np.fft.ifft(padded)[:, :, :1].repeat(n_tx, 2)
        h = np.empty((*y.shape[:2], *pilots.shape), y.dtype)
        h[...] = np.fft.fft(delays, norm="forward")[..., None, :n_sc]
        return h

    return run


def in_turn(method: Method, y: Complex, count: int) -> timing.Call:
    batches = cycle(np.split(y, len(y) // count))
    return lambda: method(next(batches))


def nmse_db(method: Method, h: Complex, y: Complex) -> float:
    return synthetic.nmse_db(method(y), h)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=45.0, help="to measure (default: 45)")
    seconds = parser.parse_args().seconds
    drawn = {name: draw(name) for name in (*CASES, LTE)}
    calls, errors = {"unit": timing.paper_pass()}, {}
    for name, (h, pilots, y) in drawn.items():
        methods = {
            OURS: ours(name, pilots),
            SIONNA: sionna_least_squares(name, pilots),
            NUMPY: least_squares.planned(pilots),
        }
        errors[name] = [nmse_db(method, h, y) for method in methods.values()]
        methods[FLOOR] = floor(pilots)
        for count in (count for case, count in ROWS if case == name):
            calls |= {f"{name} {count} {k}": in_turn(m, y, count) for k, m in methods.items()}
            if (name, count) in ON_TWO_THREADS:
                calls[f"{name} {count} two"] = in_turn(ours(name, pilots, 2), y, count)
    h, pilots, y = drawn["slot_moving"]
    block = from_block(ChannelEstimator(sionna_grid("slot_moving", pilots)))
    timings = timing.measure(calls | {"block": in_turn(block, y, 1)}, seconds)
    unit = timings["unit"].median
    passes = {name: found.median / unit for name, found in timings.items()}

    print(f"one paper pass: {1e3 * unit:.2f} ms; usable cores: {usable_cores()}")
    print(f"{'':20}{'median passes for each grid':>44}{'':10}{'NMSE dB':>33}")
    print(f"{'':20}" + "".join(f"{c:>11}" for c in (*COLUMNS, "our p99", *COLUMNS[:3])))
    for name, count in ROWS:
        row = [passes[f"{name} {count} {column}"] for column in COLUMNS]
        row.append(timings[f"{name} {count} {OURS}"].p99 / unit)
        figures = [f"{x / count:#11.3g}" for x in row] + [f"{db:11.1f}" for db in errors[name]]
        print(f"{f'{name}, {count}':20}{''.join(figures)}")
    for name, count in ON_TWO_THREADS:
        gain = passes[f"{name} {count} {OURS}"] / passes[f"{name} {count} two"]
        print(f"two threads over one, {name}, {count}: {gain:.2f}")
    busy = timings[f"carrier 1 {OURS}"].median / SLOT_S
    print(f"cores for a 100 MHz cell, with a carrier in every slot: {busy:.1f}")
    print(f"slot_moving, beamscore as a Sionna block: {passes['block']:.2f} passes")
    beside_lmmse(h, pilots, y, unit)


def beside_lmmse(h: Complex, pilots: Complex, y: Complex, unit: float) -> None:
    """On one grid, since it takes seconds. It is given these channels' covariances."""
    rows = [torch.from_numpy(h).movedim(axis, 0).flatten(1) for axis in (3, 4)]
    covariances = (r @ r.mH / r.shape[1] for r in rows)
    block = nr.PUSCHLMMSEChannelEstimator(*sionna_dmrs("slot_moving", pilots), *covariances)
    start, theirs = time.perf_counter(), nmse_db(from_block(block), h[:1], y[:1])
    passes, own = (time.perf_counter() - start) / unit, ours("slot_moving", pilots)
    print(
        f"its first grid, Sionna's LMMSE: {passes:.0f} passes, and {theirs:.1f} dB "
        f"against our {nmse_db(own, h[:1], y[:1]):.1f}"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    with torch.no_grad(), one_blas_thread():
        main()
