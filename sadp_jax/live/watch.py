"""A read-only page about a live run, from the files in its folder."""

import csv
import ipaddress
import json
import math
import os
import socket
import time
import warnings
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

PAGES = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'"
)
MOST_ROWS, POINTS = 100_000, 1500


def _number(cell: str) -> float | None:
    try:
        return value if math.isfinite(value := float(cell)) else None
    except ValueError:
        return None


def trends(log: Path, rows: int) -> dict[str, list[Any]]:
    """The log's last rows by column, thinned out to what a page can draw."""
    with log.open("rb") as file:
        header, start = next(csv.reader([file.readline(2**20).decode(errors="replace")])), file.tell()
        file.seek(max(file.seek(0, os.SEEK_END) - rows * (14 * len(header) + 40), start - 1))
        lines = file.read().split(b"\n")[1:-1][-rows:]  # the first and the last may be parts of rows
    kept = (line.decode(errors="replace").split(",") for line in lines[:: -max(len(lines) // POINTS, 1)][::-1])
    table = [cells for cells in kept if len(cells) == len(header) and _number(cells[0]) is not None]
    words = ("mode", "driver", "flags")
    return {
        name: [cells[k] if name in words else _number(cells[k]) for cells in table] for k, name in enumerate(header)
    }


def data(folder: Path, rows: int) -> dict[str, Any]:
    """All that the page shows."""
    try:
        status = json.loads((folder / "status.json").read_bytes())
        return {"status": status, "age": time.time() - status["written"], "trends": trends(folder / "log.csv", rows)}
    except (OSError, ValueError, LookupError, TypeError, StopIteration):
        return {"status": None}


def _is_local(name: str | None) -> bool:
    try:
        return name == "localhost" or ipaddress.ip_address(name or "").is_loopback
    except ValueError:
        return False


def server(folder: Path, host: str, port: int) -> ThreadingHTTPServer:
    """Bound, and ready for `serve_forever`."""
    if not folder.is_dir():
        warnings.warn(f"there is no folder {folder} yet: the page waits for sadp live to write it", stacklevel=2)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            address = urlsplit(self.path)
            # Another site could point a name of its own at this machine, and then read the page.
            if _is_local(host) and not _is_local(urlsplit(f"//{self.headers.get('Host', '')}").hostname):
                return self.send_error(403)
            if address.path == "/data":
                rows = _number(parse_qs(address.query).get("rows", [""])[0]) or 600
                body, kind = json.dumps(data(folder, min(max(int(rows), 2), MOST_ROWS))).encode(), "application/json"
            elif address.path in PAGES:
                name, kind = PAGES[address.path]
                body = (resources.files("sadp_jax.live") / "page" / name).read_bytes()
            else:
                return self.send_error(404)
            self.send_response(200)
            headers = {
                "Content-Type": f"{kind}; charset=utf-8",
                "Content-Length": len(body),
                "Cache-Control": "no-store",
            }
            for name, value in (headers | {"Content-Security-Policy": POLICY}).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """A request a second is no news."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        return Server((host, port), Handler)
    except OSError as error:
        raise ValueError(f"cannot serve at {host}:{port}: {error.strerror}. Choose another --port") from None
