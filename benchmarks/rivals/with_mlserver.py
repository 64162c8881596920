"""MLServer with the model in its own process, and no metrics, logs or compression."""

import asyncio
import base64
import os

import uvloop
from mlserver import MLModel, MLServer, ModelSettings, Settings
from mlserver.types import InferenceRequest, InferenceResponse, ResponseOutput

from benchmarks.rivals.payload import PORT, estimate


class Model(MLModel):  # type: ignore[misc]
    async def predict(self, payload: InferenceRequest) -> InferenceResponse:
        y = payload.inputs[0].data[0]  # Bytes over gRPC, and base64 over REST.
        h = estimate(y) if isinstance(y, bytes) else base64.b64encode(estimate(base64.b64decode(y)))
        output = ResponseOutput(name="h", shape=[1], datatype="BYTES", data=[h])
        return InferenceResponse(model_name=self.name, outputs=[output])


async def main() -> None:
    settings = Settings(
        host="127.0.0.1",
        http_port=PORT,
        grpc_port=int(os.environ["GRPC_PORT"]),
        parallel_workers=0,
        debug=False,
        metrics_endpoint=None,
        gzip_enabled=False,
    )
    await MLServer(settings).start([ModelSettings(name="default", implementation=Model)])


if __name__ == "__main__":
    asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())
    asyncio.run(main())
