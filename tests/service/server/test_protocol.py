"""A request's head: offers of another protocol, and its size."""

import json
import re
import socket
import subprocess
from contextlib import suppress

import numpy as np
import psutil
import pytest

from beamscore.request.limits import MIB
from tests.support import QUERY, eventually, load, metric, needs, npy_bytes

H2C = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
LAST = b"GET /healthz HTTP/1.1\r\nConnection: close\r\n\r\n"


def converse(server, *pieces):
    """Send everything, and then read until the service closes: each reply's status and body."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        for piece in pieces:
            connection.sendall(piece)
        rest = b"".join(iter(lambda: connection.recv(MIB), b""))
    replies = []
    while rest:
        head, _, rest = rest.partition(b"\r\n\r\n")
        length = int(re.search(rb"content-length: (\d+)", head)[1])
        replies.append((int(head.split()[1]), rest[:length]))
        rest = rest[length:]
    return replies


@pytest.mark.parametrize("offer", [H2C, "Connection: upgrade\r\nUpgrade: websocket\r\n"])
def test_an_offer_to_upgrade_is_ignored(server, y, expected, offer):
    body, start = npy_bytes([y] * 20), f"POST {QUERY} HTTP/1.1\r\n{offer}"
    sized = f"{start}Content-Length: {len(body)}\r\n\r\n".encode() + body
    chunked = f"{start}Transfer-Encoding: chunked\r\n\r\n{len(body):x}\r\n".encode() + body
    empty = f"GET /healthz HTTP/1.1\r\n{offer}\r\n".encode()
    replies = converse(server, sized + chunked + b"\r\n0\r\n\r\n" + empty + LAST)
    assert [status for status, _ in replies] == [200] * 4
    for _, content in replies[:2]:
        np.testing.assert_allclose(load(content)[-1], expected.h, atol=1e-4)
    closing = sized.replace(b"Connection: ", b"Connection: close, ", 1)
    assert converse(server, closing[:50], closing[50:]) == replies[:1]


@needs("curl")
def test_curl_with_http2(server, y, expected):
    command = ["curl", "-q", "-sS", "--noproxy", "*", "--http2", "--data-binary", "@-"]
    command += ["-H", "Expect: 100-continue", server.url + QUERY]
    done = subprocess.run(command, input=npy_bytes(y), capture_output=True, timeout=60)
    np.testing.assert_allclose(load(done.stdout), expected.h, atol=1e-4)


def test_connect_is_refused(server):
    assert converse(server, b"CONNECT /healthz HTTP/1.1\r\n\r\n" + LAST)[0][0] == 405


def test_a_head_may_have_64_kib_and_no_more(server):
    def head(size):
        return LAST[:-2] + b"X: " + b"a" * (size - len(LAST) - 5) + b"\r\n\r\n"

    assert [converse(server, head(size))[0][0] for size in (65536, 65537)] == [200, 431]


@pytest.mark.parametrize(
    ("start", "filler", "status", "key"),
    [
        (b"GET /healthz HTTP/1.1\r\nX: ", b"a", 431, "detail"),
        (b"GET /healthz HTTP/1.1\r\n", b"a", 431, "detail"),
        (b"POST /v2/models/default/infer HTTP/1.1\r\n", b"X: abc\r\n", 431, "error"),
        (b"", b"\r\n", 431, "detail"),
        (b"POST /v1/estimate?model=", b"a", 414, "detail"),
    ],
)
def test_an_endless_head_is_refused_and_not_kept(server, http, start, filler, status, key):
    worker, flood = psutil.Process(server.process.pid), filler * (MIB // len(filler))
    counted = metric(http, "beamscore_requests_total", status=str(status))
    before = worker.memory_info().rss
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.sendall(start + flood)
        reply = b"".join(iter(lambda: connection.recv(MIB), b""))  # Before the head has ended.
        for _ in range(48):
            connection.sendall(flood)
        assert worker.memory_info().rss < before + 16 * MIB
    head, _, body = reply.partition(b"\r\n\r\n")
    assert (int(head.split()[1]), "KiB; send" in json.loads(body)[key]) == (status, True)
    eventually(lambda: metric(http, "beamscore_requests_total", status=str(status)) == counted + 1)


def test_a_long_head_is_refused_in_its_turn(server, y):
    body = npy_bytes([y] * 40)
    first = f"POST {QUERY} HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body
    replies = converse(server, first + b"GET / HTTP/1.1\r\nX: " + b"a" * 140_000)
    assert [status for status, _ in replies] == [200, 431]


def test_headers_after_a_chunked_body_have_the_limit_too(server):
    start = f"POST {QUERY} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nX: "
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        with suppress(ConnectionError):
            connection.sendall(start.encode() + b"a" * 140_000)
        assert b"the headers are over 64 KiB" in connection.recv(MIB)
