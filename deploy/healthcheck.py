"""The image's health check, since it holds no curl. Status 0 means ready."""

import http.client
import os
import sys

connection = http.client.HTTPConnection(
    "127.0.0.1", int(os.environ.get("BEAMSCORE_PORT") or 8000), timeout=4
)
connection.request("GET", "/readyz")
sys.exit(connection.getresponse().status != 200)
