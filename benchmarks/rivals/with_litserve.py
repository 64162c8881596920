"""LitServe with one worker and no batching. It takes JSON or forms, so the bytes go as base64."""

import base64
import os

import litserve

from benchmarks.rivals.payload import PORT, estimate


class Api(litserve.LitAPI):  # type: ignore[misc]
    def predict(self, request: dict[str, str]) -> dict[str, str]:
        return {"h": base64.b64encode(estimate(base64.b64decode(request["y"]))).decode()}


if __name__ == "__main__":
    server = litserve.LitServer(Api(), accelerator="cpu", fast_queue=bool(os.environ["FAST_QUEUE"]))
    server.run(
        "127.0.0.1", PORT, log_level="warning", generate_client_file=False, timeout_keep_alive=600
    )
