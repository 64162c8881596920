"""Measure speed and memory on this machine, in passes of the paper's network."""

import argparse
import io
import json
import math
import time
from contextlib import ExitStack
from itertools import cycle

import numpy as np

from beamscore.cli.support import local_server, synthetic, synthetic_grids, timing
from beamscore.client import Client
from beamscore.estimator import Estimator
from beamscore.formats import JSON, NPY, NPZ, npy
from beamscore.runtime.cores import one_blas_thread

_RESOURCE_BLOCKS = 273
_GRIDS = 64
_NOISE_VAR = 1.0
_GRID_NOISE_VAR = 0.1
_WARMED, _NEW = (32, 4), (48, 8)
_UNIT = "paper pass"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=float, default=30.0, help="time to measure (default: 30)")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def run(args: argparse.Namespace) -> None:
    with (
        local_server.serve("--device", "cpu", "--warm", "x".join(map(str, _WARMED))) as server,
        ExitStack() as stack,
    ):
        stack.enter_context(one_blas_thread())
        timings = timing.measure(_calls(server, stack), args.seconds / 2)
        memory = server.resident_mb()
        timings |= _first_requests(server)
        grids = timing.measure(_grid_calls(server, stack), args.seconds / 2)
    units = dict.fromkeys(timings, timings[_UNIT].median)
    units |= dict.fromkeys(grids.keys() - {_UNIT}, grids.pop(_UNIT).median)
    rows = {}
    for name, (median, p99) in (timings | grids).items():
        unit = units[name]
        count = {"per matrix": _RESOURCE_BLOCKS, "per grid": _GRIDS}.get(name.split(" of ")[0], 1)
        rows[name] = {
            "median_ms": 1e3 * median / count,
            "median_passes": median / count / unit,
            "p99_passes": p99 / count / unit,
        }
    if args.json:
        print(
            json.dumps(
                {"timings": rows, "worker_memory_mb": None if math.isnan(memory) else memory},
                indent=2,
            )
        )
        return
    print(f"{'64x16 unless named':44}{'median ms':>10}{'median passes':>15}{'p99 passes':>12}")
    for name, row in rows.items():
        print("{:44}{:10.3f}{:15.3f}{:12.3f}".format(name, *row.values()))
    if not math.isnan(memory):
        print(f"worker's resident memory: {memory:.0f} MB")


def _calls(server: local_server.LocalServer, stack: ExitStack) -> dict[str, timing.Call]:
    h = np.resize(synthetic.sample(), (_RESOURCE_BLOCKS, 64, 16))
    batch = synthetic.observe(h, _NOISE_VAR, np.random.default_rng(0))
    y = batch[0]
    one, two = (Estimator(device="cpu", threads=threads) for threads in (1, 2))
    client = stack.enter_context(Client(server.url))

    def post(body: bytes, media_type: str) -> timing.Call:
        path = f"/v1/estimate?pilots=dft&noise_var={_NOISE_VAR}"
        return stack.enter_context(
            timing.poster(server.port, path, body, {"Content-Type": media_type})
        )

    text = json.dumps({"y": {"re": y.real.tolist(), "im": y.imag.tolist()}})
    return {
        _UNIT: timing.paper_pass(),
        "Estimator.estimate": lambda: one.estimate(y, "dft", _NOISE_VAR),
        "Estimator.estimate, unknown noise": lambda: one.estimate(y, "dft"),
        "round trip, .npy": post(b"".join(npy.write(y)), NPY.media_type),
        "round trip, JSON": post(text.encode(), JSON.media_type),
        "Client.estimate": lambda: client.estimate(y, "dft", _NOISE_VAR),
        "per matrix of 273, one core": lambda: one.estimate(batch, "dft", _NOISE_VAR),
        "per matrix of 273, two cores": lambda: two.estimate(batch, "dft", _NOISE_VAR),
    }


def _first_requests(server: local_server.LocalServer) -> dict[str, timing.Timing]:
    timings = {}
    for name, (n_rx, n_tx) in (("warmed by --warm", _WARMED), ("not warmed", _NEW)):
        y = synthetic.observe(
            synthetic.sample()[0, :n_rx, :n_tx], _NOISE_VAR, np.random.default_rng(0)
        )
        path = f"/v1/estimate?pilots=dft&noise_var={_NOISE_VAR}"
        with timing.poster(server.port, path, b"".join(npy.write(y)), {}) as post:
            start = time.perf_counter()
            post()
            seconds = time.perf_counter() - start
        timings[f"first request, {n_rx}x{n_tx}, {name}"] = timing.Timing(seconds, seconds)
    return timings


def _grid_calls(server: local_server.LocalServer, stack: ExitStack) -> dict[str, timing.Call]:
    one, two = (Estimator(device="cpu", threads=threads) for threads in (1, 2))
    rng, calls = np.random.default_rng(0), {_UNIT: timing.paper_pass()}
    drawn = {
        name: case.draw(_GRID_NOISE_VAR, rng)[1:] for name, case in synthetic_grids.CASES.items()
    }

    def in_process(estimator: Estimator, name: str) -> timing.Call:
        pilots, grids = drawn[name][0], cycle(drawn[name][1])
        return lambda: estimator.estimate_grid(next(grids), pilots, _GRID_NOISE_VAR)

    calls |= {f"estimate_grid, {name}": in_process(one, name) for name in drawn}
    calls["estimate_grid, carrier, two cores"] = in_process(two, "carrier")
    _, lte_pilots, lte = synthetic_grids.lte_72(_GRIDS, _GRID_NOISE_VAR, rng)
    each = cycle(lte)
    calls["estimate_grid, lte_72, unknown noise"] = lambda: one.estimate_grid(
        next(each), lte_pilots
    )
    calls[f"per grid of {_GRIDS} of those"] = lambda: one.estimate_grid(lte, lte_pilots)
    posts, (pilots, grids) = [], drawn["los_64x4"]
    for y in grids:
        np.savez(file := io.BytesIO(), Y=y, P=pilots, noise_var=_GRID_NOISE_VAR)
        poster = timing.poster(
            server.port, "/v1/estimate-grid", file.getvalue(), {"Content-Type": NPZ.media_type}
        )
        posts.append(stack.enter_context(poster))
    turns = cycle(posts)
    return calls | {"round trip, .npz, los_64x4": lambda: next(turns)()}
