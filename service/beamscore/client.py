"""`Estimator` over HTTP, in the binary form of the Open Inference Protocol."""

import json
from typing import Self
from urllib.parse import quote, urlsplit

from numpy.typing import ArrayLike

from beamscore.errors import InputError, ServiceError
from beamscore.formats import oip_client, tensors
from beamscore.formats.http_call import SCHEMES, Connection, Reply
from beamscore.formats.pool import Pool
from beamscore.request import AnyRequest, grid, snapshot
from beamscore.request.excerpt import with_excerpt
from beamscore.result import Result
from beamscore.runtime import catalog

_HEADER_LENGTH = tensors.HEADER_LENGTH.encode()


class Client:
    """Calls a beamscore service over kept-alive connections. It may be shared between threads.

    A deep copy, a pickle and a forked process each open connections of their own.

    Args:
        url: Such as `http://127.0.0.1:8000`.
        timeout: Seconds to wait for the connection, and for each part of a reply.
        api_key: The service's key, if it has one.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        timeout: float = 60.0,
        api_key: str | None = None,
    ) -> None:
        self._url, self._timeout = urlsplit(url), timeout
        if self._url.scheme not in SCHEMES or not self._url.hostname:
            raise InputError(f"url is {url!r}; write it like http://127.0.0.1:8000")
        self._headers = {"Content-Type": "application/octet-stream"}
        self._prefix = quote(self._url.path.rstrip("/"), "/%:@")
        if api_key is not None:
            if not api_key.strip().isprintable():
                raise InputError(
                    "api_key holds a line break or control character; give the key alone"
                )
            self._headers["Authorization"] = f"Bearer {api_key.strip()}"
        self._pool = Pool()

    def estimate(
        self,
        y: ArrayLike,
        pilots: ArrayLike | str,
        noise_var: ArrayLike | None = None,
        *,
        channel_power: ArrayLike | None = None,
        snr_db: ArrayLike | None = None,
        antenna_noise_var: ArrayLike | None = None,
        delta: int | None = None,
        model: str | None = None,
    ) -> Result:
        """As `Estimator.estimate`, with `model` naming one of the service's.

        Raises:
            InputError: Before anything is sent, for input that no service would take.
            ServiceError: With the service's message and status, or the network's.
        """
        scale = {"noise_var": noise_var, "channel_power": channel_power, "snr_db": snr_db}
        options = {"antenna_noise_var": antenna_noise_var, "delta": delta, "model": model}
        request = snapshot.validate({"y": y, "pilots": pilots, **scale, **options})
        return self._infer(request)

    def estimate_grid(
        self,
        y: ArrayLike,
        pilots: ArrayLike,
        noise_var: ArrayLike | None = None,
        *,
        antenna_noise_var: ArrayLike | None = None,
        symbols: ArrayLike | None = None,
        subcarrier_step: int | None = None,
        tones: ArrayLike | None = None,
        bundle: int | None = None,
        doppler: float | None = None,
        measure: bool = False,
        delta: int | None = None,
        model: str | None = None,
    ) -> Result:
        """As `Estimator.estimate_grid`. Only the symbols that hold pilots are sent.

        Raises:
            InputError: Before anything is sent, for most input that no service would take.
            ServiceError: With the service's message and status, or the network's.
        """
        noise = {"noise_var": noise_var, "antenna_noise_var": antenna_noise_var}
        part = {"symbols": symbols, "subcarrier_step": subcarrier_step}
        known = {"tones": tones, "bundle": bundle, "doppler": doppler}
        options = {"measure": measure, "delta": delta, "model": model}
        request = grid.validate({"y": y, "pilots": pilots, **noise, **part, **known, **options})
        return self._infer(request)

    def close(self) -> None:
        """Close the idle connections. A later call opens a new one."""
        self._pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _infer(self, request: AnyRequest) -> Result:
        name = request.options.model
        name = catalog.default(isinstance(request, grid.GridRequest)) if name is None else name
        path = f"{self._prefix}/v2/models/{quote(name, safe='')}/infer"
        reply = self._post(path, *oip_client.encode(request))
        body = b"".join(reply.pieces)
        if reply.status != 200:
            raise ServiceError(f"{reply.status}: {_message(body)}", reply.status)
        try:
            length = reply.headers.get(_HEADER_LENGTH, b"").decode()
            return with_excerpt(oip_client.decode(body, length, request), request)
        except (ValueError, KeyError) as error:
            raise ServiceError(f"{self._url.geturl()} is not a beamscore service", 200) from error

    def _post(self, path: str, body: bytes, length: int) -> Reply:
        headers = self._headers | {tensors.HEADER_LENGTH: str(length)}
        while True:
            kept = self._pool.take()
            connection = kept or Connection(self._url, self._timeout)
            try:
                reply = connection.post(path, headers, body)
            except OSError as error:
                connection.close()
                if isinstance(error, TimeoutError):
                    reason = f"timed out after {self._timeout:g} s; raise Client's timeout"
                elif kept:  # The service closed it while it was idle. Estimating twice is harmless.
                    continue
                else:
                    reason = f"failed ({error}); check that `beamscore serve` runs there"
                raise ServiceError(f"the call to {self._url.geturl()} {reason}") from error
            self._pool.keep(connection)
            return reply


def _message(body: bytes) -> str:
    try:
        reply = json.loads(body)
        return str(reply.get("error") or reply["detail"])
    except (ValueError, KeyError, AttributeError):  # A proxy's page, perhaps.
        return body[:300].decode(errors="replace")
