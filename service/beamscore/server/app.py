"""The application: ids, the API key, errors and metrics round every route."""

import asyncio
import hashlib
import hmac
import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import perf_counter
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import RedirectResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.exceptions import HTTPException
from starlette.types import Message, Receive, Scope, Send

from beamscore import __version__
from beamscore.errors import InputError
from beamscore.runtime.cores import one_blas_thread
from beamscore.server import openapi, upkeep, v1, v2
from beamscore.server.exchange import REFUSED, Exchange, Refusal, as_refusal, error_body
from beamscore.server.inference import Inference
from beamscore.server.logs import event, log
from beamscore.server.metrics import Metrics
from beamscore.server.registry import Registry
from beamscore.server.settings import Settings

# Probes carry no key. KServe's ask for a model's readiness too.
_PROBE = re.compile(r"/v2/health/(live|ready)|/v2/models/[^/]+(/versions/[^/]+)?/ready")


class Service(FastAPI):
    """Estimates skip FastAPI's router and middleware, which cost as much as the network."""

    def __init__(self, settings: Settings | None = None) -> None:
        super().__init__(
            title="beamscore",
            summary="Real-time MIMO channel estimation",
            version=__version__,
            lifespan=Service._lifespan,
            redoc_url=None,
            redirect_slashes=False,
            exception_handlers=dict.fromkeys((HTTPException, InputError, Refusal), _failed),
        )
        self._settings = settings = settings or Settings()
        key = settings.read_key()
        self._key_digest = None if key is None else hashlib.sha256(key).digest()
        self._registry = Registry(settings.models, settings.device)
        self._metrics = Metrics()
        self._inference = Inference(settings, self._registry, self._metrics)
        self.include_router(v1.router(self._registry))
        self.include_router(v2.router(self._registry))
        self._add_operations()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await super().__call__(scope, receive, send)
            return
        exchange = Exchange(scope, receive, send, self._settings.stall_s)
        path, failure = scope["path"], None
        infer = v2.INFER.fullmatch(path)
        route = (
            path if path in (v1.ESTIMATE, v1.ESTIMATE_GRID) else "/v2/infer" if infer else "other"
        )
        try:
            if REFUSED in scope:
                raise scope.pop(REFUSED)
            if (
                self._key_digest is not None
                and path.startswith(("/v1", "/v2"))
                and not _PROBE.fullmatch(path)
            ):
                _check_key(exchange, self._key_digest)
            if route == "other":
                await super().__call__(scope, receive, _noting(exchange, send))
            elif scope["method"] != "POST":
                raise Refusal(405, "this route takes POST only", [(b"allow", b"POST")])
            elif infer:
                decode = v2.decoder(exchange, self._registry, infer[1], infer[2])
                await self._inference.serve(exchange, decode)
            else:
                await self._inference.serve(exchange, v1.decoder(exchange, path != v1.ESTIMATE))
        except Exception as error:
            failure = await _refuse(exchange, error)
        self._metrics.answered(route, exchange.status)
        if exchange.status >= 400 or self._settings.access_log:
            _log_request(exchange, failure)

    def load(self) -> None:
        """Load the models now, and raise for one that will not."""
        self._registry.refresh(strict=True)

    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema is None:
            openapi.add_estimate_routes(super().openapi())
        return super().openapi()

    @asynccontextmanager
    async def _lifespan(self) -> AsyncIterator[None]:
        """uvicorn accepts no connection until this yields, so whoever answers is warm."""
        upkeep.prepare(self._registry, self._settings.warm_sizes)
        admission = self._inference.admission
        chores = asyncio.create_task(upkeep.run(self._registry, admission, self._metrics))
        with one_blas_thread():
            yield
        chores.cancel()
        admission.close()

    def _add_operations(self) -> None:
        @self.get("/healthz", tags=["operations"])
        async def healthz() -> dict[str, str]:
            """The worker's event loop is running."""
            return {"status": "ok"}

        @self.get("/readyz", tags=["operations"])
        async def readyz() -> dict[str, str]:
            """The default model is loaded and warm."""
            return {"status": "ready", "device": self._registry.get(None).device}

        @self.get("/metrics", tags=["operations"], response_class=Response)
        def metrics() -> Response:
            """Prometheus metrics, summed over the workers."""
            return Response(self._metrics.render(), media_type=CONTENT_TYPE_PLAIN_0_0_4)

        @self.get("/", include_in_schema=False)
        async def home() -> Response:
            return RedirectResponse("docs")


def _check_key(exchange: Exchange, digest: bytes) -> None:
    scheme, _, bearer = exchange.headers.get(b"authorization", b"").partition(b" ")
    given = exchange.headers.get(b"x-api-key") or (bearer if scheme.lower() == b"bearer" else b"")
    # Digests have one length, so the comparison tells nothing of the key's.
    if not hmac.compare_digest(hashlib.sha256(given.strip()).digest(), digest):
        message = "the API key is missing or wrong; send it as `Authorization: Bearer KEY`"
        raise Refusal(401, message, [(b"www-authenticate", b"Bearer")])


def _noting(exchange: Exchange, send: Send) -> Send:
    """`send` for FastAPI's own routes, which notes the status and adds the request's id."""

    async def note(message: Message) -> None:
        if message["type"] == "http.response.start":
            exchange.status = message["status"]
            message["headers"] = [*message.get("headers", ()), (b"x-request-id", exchange.id)]
        await send(message)

    return note


async def _failed(request: Request, error: Exception) -> Response:
    headers = None
    if isinstance(error, HTTPException):
        status, headers = error.status_code, error.headers
        message = f"{error.detail}; /docs lists the routes and their methods"
    else:
        status, message = as_refusal(error).status, str(error)
    return Response(error_body(request.scope["path"], message), status, headers, "application/json")


async def _refuse(exchange: Exchange, error: Exception) -> str:
    refusal = as_refusal(error)
    if refusal.status == 500:
        log.error("fault", exc_info=error, extra={"fields": {"request_id": exchange.id.decode()}})
    if not exchange.status:  # Otherwise the reply has begun, and uvicorn drops the connection.
        await exchange.refuse(refusal)
    exchange.status = refusal.status
    return str(refusal)


def _log_request(exchange: Exchange, failure: str | None) -> None:
    event(
        failure or "request",
        logging.INFO if exchange.status < 400 else logging.WARNING,
        request_id=exchange.id.decode(),
        method=exchange.scope["method"],
        path=exchange.scope["path"][:200],
        status=exchange.status,
        ms=round(1e3 * (perf_counter() - exchange.start), 3),
    )
