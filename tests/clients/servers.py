"""A mock API on loopback, and the real binary in front of it."""

import os
import socket
import subprocess
import threading
import time
import unittest
from collections.abc import Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

LOOPBACK = "127.0.0.1"
START_TIMEOUT_SECONDS = 20


class Handler(BaseHTTPRequestHandler):
    """Subclasses define `answer`. `calls` lists the method, target and Range of each request."""

    protocol_version = "HTTP/1.1"
    calls: list[tuple[str, str, str | None]]
    body: bytes

    def answer(self) -> None:
        raise NotImplementedError

    def handle_any(self) -> None:
        self.calls.append((self.command, self.path, self.headers["Range"]))
        self.body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.answer()

    do_GET = do_HEAD = do_PUT = do_POST = do_PATCH = handle_any

    def reply(self, status: int, headers: Mapping[str, str], body: bytes = b"") -> None:
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        if status != 304:
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def reply_with_range(self, headers: Mapping[str, str], body: bytes, checksums: Mapping[str, str]) -> None:
        """Sends the one range that the request asks for, or else the whole body with its checksums."""
        if "Range" not in self.headers:
            return self.reply(200, {**headers, **checksums}, body)
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        start = int(first) if first else len(body) - int(last)
        end = min(int(last) + 1, len(body)) if first and last else len(body)
        content_range = f"bytes {start}-{end - 1}/{len(body)}"
        return self.reply(206, {**headers, "Content-Range": content_range}, body[start:end])

    def log_message(self, *_: object) -> None:
        pass


def start_mock(test: unittest.TestCase, handler: type[Handler]) -> str:
    """Returns the URL of a server that stops with the test."""
    handler.calls = []
    server = ThreadingHTTPServer((LOOPBACK, 0), handler)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    test.addCleanup(server.server_close)
    test.addCleanup(server.shutdown)
    return f"http://{LOOPBACK}:{server.server_port}"


def start_proxy(test: unittest.TestCase, upstream: str, *flags: str) -> str:
    """Returns the URL of a proxy that stops with the test."""
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    command = [os.environ["STALEWAY"], upstream, "--listen", str(port), "--admin", "off", *flags]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    test.addCleanup(process.wait)
    test.addCleanup(process.kill)
    deadline = time.monotonic() + START_TIMEOUT_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex((LOOPBACK, port)) == 0:
                return f"http://{LOOPBACK}:{port}"
        time.sleep(0.01)
    raise RuntimeError(f"the proxy did not start: {command}")
