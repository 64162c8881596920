"""Requests that arrive together, against the answers that each gets alone."""

import asyncio
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection

import httpx
import numpy as np
import psutil
import pytest

from beamscore import Client
from beamscore.cli.support import synthetic
from beamscore.runtime import engine
from beamscore.server.app import Service
from beamscore.server.settings import Settings
from tests import grids
from tests.support import eventually, gaussian, load, metric, qpsk, written

GRID, SNAPSHOT = "/v1/estimate-grid", "/v1/estimate?pilots=dft"
PILOTS = grids.dmrs(2, 48, (2, 11), 14)


def npz(**variables):
    return written(np.savez, **variables)


def grid(rng, noise_var=0.1, batch=(), pilots=PILOTS):
    """In a scrambling of its own."""
    pilots = (pilots * qpsk(rng, *pilots.shape[1:])).astype("F")
    h = [grids.channel(rng, 8, pilots.shape, *grids.paths(rng)) for _ in np.ndindex(batch)]
    y = grids.receive(rng, np.reshape(h, batch + h[0].shape), pilots, noise_var)
    return {"y": y, "pilots": pilots}


def with_loud_antenna(rng, y, antenna):
    y = y.copy()
    y[antenna] += 3 * gaussian(rng, *y.shape[1:])
    return y


def grid_requests(rng):
    for noise_var in (0.01, 0.1, 0.3):
        yield grid(rng, noise_var) | {"noise_var": noise_var}
        yield grid(rng, noise_var)
        yield grid(rng, noise_var) | {"noise_var": 20 * noise_var}
    yield grid(rng, batch=(2, 2)) | {"noise_var": [[0.1, 0.1], [0.005, 0.1]], "comment": 1}
    for antenna in (1, 6):
        fields = grid(rng) | {"noise_var": 0.1}
        yield fields | {"y": with_loud_antenna(rng, fields["y"], antenna)}
    options = [{"measure": True}, {"symbols": [3]}, {"symbols": [4]}, {"doppler": 0.01}]
    options += [{"bundle": 24, "tones": np.arange(48) + first} for first in (0, 12)]
    for option in 2 * options:
        yield grid(rng) | option
    for _ in range(2):
        yield grid(rng) | {"antenna_noise_var": rng.uniform(0.08, 0.12, 8)}
        yield grid(rng, pilots=grids.dmrs(2, 48, (3, 11), 14))
        yield grid(rng, pilots=PILOTS[[0, 0]])  # Its estimate fails,
        yield grid(rng) | {"noise_var": -1}  # and this one's validation.


def snapshot_requests(rng):
    h = synthetic.sample()
    for i, noise_var in enumerate(np.geomspace(0.01, 1, 30)):
        yield {"y": synthetic.observe(h[i % 8], noise_var, rng), "noise_var": noise_var}
    y = synthetic.observe(h, 0.1, rng)
    yield {"y": y[0], "noise_var": 0.01}  # One warning among many matrices is still its own.
    yield {"y": y[:3], "noise_var": [0.1, 1, 0.1]}
    yield {"y": y[:1], "noise_var": 0.1}
    for i in range(4):
        yield {"y": with_loud_antenna(rng, y[i], i), "noise_var": 0.1}
        yield {"y": y[i], "snr_db": 9 + i}
        yield {"y": y[i], "antenna_noise_var": rng.uniform(0.08, 0.12, 64)}
        yield {"y": y[i]}
    yield {"y": 0.1**0.5 * gaussian(rng, 64, 16).astype("F")}  # A batch would show it to be noise.


@contextmanager
def at_once(server, path, bodies):
    """Connections whose requests all reach the worker in one turn of its loop."""
    worker = psutil.Process(server.process.pid)
    with ExitStack() as stack:
        connections = [HTTPConnection("127.0.0.1", server.port, timeout=60) for _ in bodies]
        for connection in connections:
            stack.enter_context(closing(connection)).request("GET", "/healthz")
            connection.getresponse().read()
        worker.suspend()
        try:
            eventually(lambda: worker.status() == psutil.STATUS_STOPPED)
            for connection, body in zip(connections, bodies, strict=True):
                connection.request("POST", path, body)
        finally:
            worker.resume()
        yield connections


def assert_same(found, alone):
    found, alone = load(found), load(alone)
    assert found.files == alone.files
    for name in alone.files:
        if alone[name].dtype.kind in "Ui":
            np.testing.assert_array_equal(found[name], alone[name], strict=True)
        elif not name.startswith("latency"):
            least = 1e-3 * np.abs(np.nan_to_num(alone[name])).max()
            np.testing.assert_allclose(found[name], alone[name], 1e-3, least, strict=True)
    stages = {n: ms for n, ms in found.items() if n.startswith("latency")}
    assert min(stages.values()) >= 0
    assert stages.pop("latency_ms_total") >= sum(stages.values())


@pytest.mark.parametrize(
    ("path", "requests", "items", "codes"),
    [
        (GRID, grid_requests, "grids", {"noise_lower", "ignored_variables"}),
        (SNAPSHOT, snapshot_requests, "matrices", {"noise_lower", "noise_uncertain"}),
    ],
)
def test_each_gets_what_it_would_alone(server, http, rng, path, requests, items, codes):
    def counts():
        names = f"{items}_total", "warnings_total", "request_seconds_count", "batch_requests_sum"
        return np.array([metric(http, f"beamscore_{name}") for name in names])

    bodies, before = [npz(**fields) for fields in requests(rng)], counts()
    alone, between = [http.post(path, content=body) for body in bodies], counts()
    said = {c for a in alone if a.is_success for c in str(load(a.content)["warning_codes"]).split()}
    assert said >= {"noise_higher", "noisy_antenna", *codes}
    with at_once(server, path, bodies) as connections:
        for connection, expected in zip(connections, alone, strict=True):
            reply = connection.getresponse()
            assert reply.status == expected.status_code
            if expected.is_success:
                assert_same(reply.read(), expected.content)
            else:
                assert json.load(reply) == expected.json()
    *counted, batched = counts() - between
    assert [*counted, 0] == list(between - before)
    assert batched > len(bodies) / 2
    assert "a batch failed" not in server.log.read_text()


def test_callers_that_leave_take_nothing_from_the_rest(server, http, rng):
    bodies = [npz(**grid(rng)) for _ in range(8)]
    with at_once(server, GRID, bodies) as connections:
        for connection in connections[::2]:
            connection.sock.shutdown(socket.SHUT_RDWR)
        for connection, body in zip(connections[1::2], bodies[1::2], strict=True):
            assert_same(connection.getresponse().read(), http.post(GRID, content=body).content)


def test_clients_under_load(server, estimator, rng):
    requests = [grid(rng, v) | {"noise_var": v} for v in np.geomspace(0.01, 1, 12)]
    expected = [estimator.estimate_grid(**fields) for fields in requests]
    with Client(server.url) as client, ThreadPoolExecutor(16) as pool:
        results = pool.map(lambda fields: client.estimate_grid(**fields), 4 * requests)
        for result, alone in zip(results, 4 * expected, strict=True):
            np.testing.assert_allclose(result.h, alone.h, atol=2e-3)
            assert (result.noise_var, result.warnings) == (alone.noise_var, alone.warnings)


def test_a_fault_or_a_deadline_is_one_callers_own(monkeypatch, rng):
    service, estimate, sizes = Service(Settings(device="cpu")), engine.estimate, []
    service.load()

    def faulty(model, request, *rest):
        assert first_ended.wait(30)
        sizes.append(request.count)
        if (request.noise_var == 0.13).any():
            raise RuntimeError
        return estimate(model, request, *rest)

    async def post(client, noise_var):
        reply = await client.post(GRID, content=npz(**grid(rng), noise_var=noise_var))
        first_ended.set()
        return reply

    async def all_at_once():
        transport = httpx.ASGITransport(service)
        async with httpx.AsyncClient(transport=transport, base_url="http://service") as client:
            return await asyncio.gather(*(post(client, v) for v in (0.1, 0.11, 0.12, 0.13)))

    def time_left(exchange):
        """The first caller's runs out once its body has been read."""
        asked.append(exchange)
        return 0 if exchange is asked[0] and asked.count(exchange) > 2 else 600

    asked, admission, first_ended = [], service._inference.admission, threading.Event()
    monkeypatch.setattr(engine, "estimate", faulty)
    monkeypatch.setattr(admission, "_time_left", time_left)
    replies = asyncio.run(all_at_once())
    admission.close()
    assert [reply.status_code for reply in replies] == [504, 200, 200, 500]
    assert [load(reply.content)["noise_var"] for reply in replies[1:3]] == [0.11, 0.12]
    assert sizes in ([3, 1, 1, 1], [4, 1, 1, 1])
    assert (admission.buffered, admission._promised) == (0, {})
