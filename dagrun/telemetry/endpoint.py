"""A coordinator's HTTP port: `/metrics` and `/health`."""

from __future__ import annotations

import logging
import socket
import threading
from http import HTTPStatus
from http.server import ThreadingHTTPServer

from prometheus_client import MetricsHandler, disable_created_metrics

from dagrun.telemetry.metrics import Metrics

log = logging.getLogger("dagrun.coordinator")


def serve_metrics(metrics: Metrics, host: str, port: int) -> int:
    """Answer in a thread for the rest of the process's life, and return the port."""

    class Handler(MetricsHandler):
        registry = metrics.registry
        timeout = 10

        def do_GET(self) -> None:  # noqa: N802
            match self.path.partition("?")[0]:
                case "/metrics":
                    super().do_GET()
                case "/health":
                    role = metrics.role
                    is_healthy = role != "stalled"
                    self._answer(
                        HTTPStatus.OK if is_healthy else HTTPStatus.SERVICE_UNAVAILABLE, role
                    )
                case _:
                    self._answer(HTTPStatus.NOT_FOUND, "There are /metrics and /health.")

        def _answer(self, status: HTTPStatus, text: str) -> None:
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.end_headers()
            self.wfile.write(f"{text}\n".encode())

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, *request: object) -> None:
            log.debug("a scrape has failed", exc_info=True)

    disable_created_metrics()  # type: ignore[no-untyped-call]
    server = Server((host, port), Handler)
    threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
    return server.server_port
