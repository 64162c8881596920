"""FastAPI as its tutorial would have it, with pydantic lists, and an empty route."""

import numpy as np
import uvicorn
from fastapi import FastAPI, Response
from pydantic import BaseModel

from benchmarks.rivals.payload import ESTIMATOR, PORT

app = FastAPI()


class Matrix(BaseModel):
    re: list[list[float]]
    im: list[list[float]]


@app.post("/estimate")
async def estimate(y: Matrix) -> Matrix:
    h = ESTIMATOR.estimate(np.array(y.re) + 1j * np.array(y.im), "dft", 1.0).h
    return Matrix(re=h.real.tolist(), im=h.imag.tolist())


@app.api_route("/empty", methods=["GET", "POST"])
async def empty() -> Response:
    return Response()


if __name__ == "__main__":
    uvicorn.run(app, port=PORT, access_log=False, timeout_keep_alive=600)
