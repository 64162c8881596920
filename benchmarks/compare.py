"""beamscore beside other ways to serve the same estimator and model file.

LitServe and MLServer are each installed into an environment of their own, on first use.
"""

import argparse
import base64
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tritonclient.grpc as triton

from beamscore import Estimator
from beamscore.cli.support import local_server, synthetic, timing
from beamscore.formats import JSON, NPY, npy
from beamscore.method.ndarrays import Array

ROOT = Path(__file__).parents[1]
PINNED = {"litserve": "litserve==0.2.19", "mlserver": "mlserver==1.7.1"}
CALLERS = 4
Y = synthetic.observe(synthetic.sample(), 1.0, np.random.default_rng(0))[0]


class Entry(NamedTuple):
    connect: Callable[[], AbstractContextManager[Callable[[], Any]]]
    read: Callable[[Any], Array] | None  # The estimate in a reply.


def environment(folder: Path, rival: str) -> str:
    python, ready = folder / rival / "bin/python", folder / rival / "ready"
    if not ready.exists():
        shared = [f"{name}=={version(name)}" for name in ("numpy", "onnxruntime", "orjson")]
        subprocess.run([sys.executable, "-m", "venv", folder / rival], check=True)
        install = [
            str(python),
            "-m",
            "pip",
            "install",
            "--quiet",
            "uvloop",
            "httptools",
            "threadpoolctl",
        ]
        subprocess.run([*install, PINNED[rival], *shared], check=True)
        ready.touch()
    return str(python.absolute())


def launch(stack: ExitStack, python: str, rival: str, probe: str, **env: str) -> int:
    port = local_server.free_port()
    env |= {"PORT": str(port), "PYTHONPATH": f"{ROOT}:{ROOT}/service", "OPENBLAS_NUM_THREADS": "1"}
    command = [python, "-m", f"benchmarks.rivals.with_{rival}"]
    return stack.enter_context(local_server.launch(command, port, probe, env)).port


def over_http(port: int, path: str, body: object, read: Callable[[Any], Array] | None) -> Entry:
    binary = isinstance(body, bytes)
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    headers = {"Content-Type": (NPY if binary else JSON).media_type}
    parse = read if binary or read is None else lambda reply: read(json.loads(reply))
    return Entry(lambda: timing.poster(port, path, data, headers), parse)


def over_grpc(port: int) -> Entry:
    @contextmanager
    def connect() -> Iterator[Callable[[], Any]]:
        y = triton.InferInput("y", [1], "BYTES").set_data_from_numpy(
            np.array([Y.tobytes()], object)
        )
        with triton.InferenceServerClient(f"127.0.0.1:{port}") as client:
            yield lambda: client.infer("default", [y])

    return Entry(connect, lambda reply: np.frombuffer(reply.as_numpy("h")[0], np.complex64))


def entries(stack: ExitStack, folder: Path) -> dict[str, Entry]:
    def joined(parts: Any) -> Array:
        return np.asarray(np.array(parts["re"]) + 1j * np.array(parts["im"]))

    def unpacked(text: str) -> Array:
        return np.frombuffer(base64.b64decode(text), np.complex64)

    lists, packed = {"re": Y.real.tolist(), "im": Y.imag.tolist()}, base64.b64encode(Y).decode()
    ours = stack.enter_context(local_server.serve("--device", "cpu")).port
    path, binary = "/v1/estimate?pilots=dft&noise_var=1", b"".join(npy.write(Y))
    plain = launch(stack, sys.executable, "fastapi", "/empty")
    found = {
        "empty FastAPI route": over_http(plain, "/empty", b"", None),
        "beamscore, .npy": over_http(ours, path, binary, npy.read),
        "beamscore, JSON": over_http(ours, path, {"y": lists}, lambda reply: joined(reply["h"])),
        "FastAPI, pydantic lists": over_http(plain, "/estimate", lists, joined),
    }
    for name, fast_queue in (("LitServe", ""), ("LitServe, fast_queue", "1")):
        port = launch(
            stack, environment(folder, "litserve"), "litserve", "/health", FAST_QUEUE=fast_queue
        )
        found[name] = over_http(port, "/predict", {"y": packed}, lambda reply: unpacked(reply["h"]))
    grpc_port, model = local_server.free_port(), "/v2/models/default"
    port = launch(
        stack,
        environment(folder, "mlserver"),
        "mlserver",
        f"{model}/ready",
        GRPC_PORT=str(grpc_port),
    )
    inputs = {"inputs": [{"name": "y", "shape": [1], "datatype": "BYTES", "data": [packed]}]}
    return found | {
        "MLServer, REST": over_http(
            port, f"{model}/infer", inputs, lambda reply: unpacked(reply["outputs"][0]["data"][0])
        ),
        "MLServer, gRPC": over_grpc(grpc_port),
        "beamscore, paper at Δ = 1": over_http(ours, f"{path}&model=paper&delta=1", binary, None),
    }


def throughput(entry: Entry, seconds: float) -> float:
    start = time.perf_counter()

    def count(_: int) -> int:
        done = 0
        with entry.connect() as call:
            while time.perf_counter() < start + seconds:
                call()
                done += 1
        return done

    with ThreadPoolExecutor(CALLERS) as pool:
        return sum(pool.map(count, range(CALLERS))) / (time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30.0, help="of latency, and of throughput")
    parser.add_argument("--environments", type=Path, default=ROOT / "runs/rivals")
    args = parser.parse_args()
    expected = Estimator(device="cpu").estimate(Y, "dft", 1.0).h.ravel()
    with ExitStack() as stack:
        rivals = entries(stack, args.environments)
        calls = {name: stack.enter_context(entry.connect()) for name, entry in rivals.items()}
        for name, entry in rivals.items():
            if entry.read and not np.allclose(
                entry.read(calls[name]()).ravel(), expected, atol=1e-4
            ):
                sys.exit(f"{name} gives another answer")
        timings = timing.measure({"unit": timing.paper_pass(), **calls}, args.seconds)
        rounds = [
            [throughput(e, args.seconds / 3 / len(rivals)) for e in rivals.values()]
            for _ in range(3)
        ]
    unit, rates = timings["unit"].median, dict(zip(rivals, np.mean(rounds, 0), strict=True))
    base = rates["beamscore, .npy"]
    print(f"one paper pass: {1e3 * unit:.2f} ms; beamscore, .npy: {base:.0f} requests/s")
    print(f"{'':28}{'median passes':>14}{'p99 passes':>12}{'throughput':>12}")
    for name, rate in rates.items():
        median, p99 = timings[name]
        print(f"{name:28}{median / unit:14.2f}{p99 / unit:12.2f}{rate / base:12.3f}")


if __name__ == "__main__":
    main()
