"""A web server on loopback that takes reports."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Collector(ThreadingHTTPServer):
    """Stores what is PUT in a folder, after answering with any statuses in `objections`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.objections: dict[str, list[int]] = {}
        super().__init__(("127.0.0.1", 0), Upload)


class Upload(BaseHTTPRequestHandler):
    server: Collector

    def do_PUT(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        path = self.server.folder / self.path.lstrip("/")
        objections = self.server.objections.get(path.suffix or path.name)
        if objections:
            self.send_response(objections.pop())
            self.send_header("Location", "/login")
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(body)
            self.send_response(201)
        self.end_headers()

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def collecting(folder: Path) -> Iterator[Collector]:
    with Collector(folder) as collector:
        threading.Thread(target=collector.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield collector
        finally:
            collector.shutdown()
