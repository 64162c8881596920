"""The HTTP service: FastAPI on uvicorn, with a plain ASGI path for estimates."""
