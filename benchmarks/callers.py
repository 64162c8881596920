"""One worker's throughput with 32 callers, over that with one. Each waits for its last reply."""

import argparse
import asyncio
import io
import time
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import psutil  # type: ignore[import-untyped]

from beamscore.cli.support import local_server, synthetic, synthetic_grids
from beamscore.cli.support.local_server import HOST, LocalServer
from beamscore.formats import npy, oip_client, tensors
from beamscore.request import grid

CALLERS, TURNS, NOISE_VAR = 32, 5, 0.1


def message(path: str, body: bytes, header: str = "") -> bytes:
    head = f"POST {path} HTTP/1.1\r\nHost: {HOST}\r\n{header}Content-Length: {len(body)}\r\n\r\n"
    return head.encode() + body


def as_client(**fields: Any) -> bytes:
    body, length = oip_client.encode(grid.validate(fields))
    return message("/v2/models/wideband/infer", body, f"{tensors.HEADER_LENGTH}: {length}\r\n")


def as_npz(**fields: Any) -> bytes:
    np.savez(file := io.BytesIO(), **fields)
    return message("/v1/estimate-grid", file.getvalue())


def workloads() -> Iterator[tuple[str, list[bytes]]]:
    """Each grid has its own noise and its own scrambling."""
    rng = np.random.default_rng(0)
    h, pilots, _ = synthetic_grids.CASES["small_4x2"].draw(NOISE_VAR, rng)
    small = synthetic_grids.observe(np.resize(h, (CALLERS, *h.shape[1:])), pilots, NOISE_VAR, rng)
    _, lte_pilots, lte = synthetic_grids.lte_72(CALLERS, NOISE_VAR, rng)
    cases = {
        "small_4x2": (pilots, small, {"noise_var": NOISE_VAR}),
        "lte_72, no noise_var": (lte_pilots, lte, {}),
    }
    for name, (pilots, grids, noise) in cases.items():
        turns = (1j ** rng.integers(4, size=(CALLERS, *pilots.shape[1:]))).astype(np.complex64)
        each = [
            {"y": y * turn, "pilots": pilots * turn} for y, turn in zip(grids, turns, strict=True)
        ]
        yield f"{name}, /v2", [as_client(**fields, **noise) for fields in each]
        yield f"{name}, .npz", [as_npz(**fields, **noise) for fields in each]
    path = f"/v1/estimate?pilots=dft&noise_var={NOISE_VAR}"
    matrices = synthetic.observe(synthetic.sample(), NOISE_VAR, rng)
    yield "64x16 snapshot, .npy", [message(path, b"".join(npy.write(y))) for y in matrices]


async def call(port: int, messages: Iterator[bytes], end: float) -> int:
    reader, writer = await asyncio.open_connection(HOST, port)
    done = 0
    while time.perf_counter() < end:
        writer.write(next(messages))
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(head.partition(b"\ncontent-length:")[2].split()[0]))
        if not head.startswith(b"HTTP/1.1 200"):
            raise SystemExit(f"a request failed: {body[:300]!r}")
        done += 1
    writer.close()
    return done


async def turn(server: LocalServer, sent: list[bytes], callers: int, seconds: float) -> list[float]:
    """Requests answered, the seconds that took, and those of the worker's processor time."""
    worker, messages = psutil.Process(server.process.pid), cycle(sent)
    start, used = time.perf_counter(), sum(worker.cpu_times()[:2])
    calls = [call(server.port, messages, start + seconds) for _ in range(callers)]
    done = sum(await asyncio.gather(*calls))
    return [done, time.perf_counter() - start, sum(worker.cpu_times()[:2]) - used]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5.0, help="for each row")
    parser.add_argument("--threads", default="1", help="the worker's")
    args = parser.parse_args()
    print(f"{'':28}{'requests a second':>27}{'CPU ms of the worker, each':>30}")
    print(f"{'callers':28}" + f"{1:>9}{CALLERS:>9}{'ratio':>9}   " * 2)
    with local_server.serve("--device", "cpu", "--threads", args.threads) as server:
        for name, sent in workloads():
            seconds = args.seconds / TURNS / 2
            turns = [
                [asyncio.run(turn(server, sent, callers, seconds)) for callers in (1, CALLERS)]
                for _ in range(1 + TURNS)
            ]
            done, elapsed, used = np.sum(turns[1:], 0).T  # The first turn warms the worker.
            rate, cost = done / elapsed, 1e3 * used / done
            print(
                f"{name:28}{rate[0]:9.0f}{rate[1]:9.0f}{rate[1] / rate[0]:9.2f}   "
                f"{cost[0]:9.2f}{cost[1]:9.2f}{cost[0] / cost[1]:9.2f}"
            )


if __name__ == "__main__":
    main()
