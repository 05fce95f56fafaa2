"""A server on loopback that stands in for all the others, as a mirror."""

import functools
import http.server
import threading
from dataclasses import dataclass, field
from pathlib import Path

import pytest


@dataclass
class Mirror:
    """`breaks` is how many of the next answers end halfway."""

    root: Path
    cache: Path
    requests: list = field(default_factory=list)
    breaks: int = 0

    def path(self, address):
        path = self.root / address.partition("://")[2]
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def cached(self):
        return sorted(each.name for each in self.cache.rglob("*") if each.is_file())


class Handler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.mirror.requests.append(self.path)
        super().do_GET()

    def copyfile(self, source, target):
        mirror, whole = self.server.mirror, source.read()
        target.write(whole[: len(whole) // 2] if mirror.breaks > 0 else whole)
        mirror.breaks -= 1

    def log_message(self, *arguments):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    handler = functools.partial(Handler, directory=tmp_path / "served")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.mirror = Mirror(tmp_path / "served", tmp_path / "cache")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("XCOLLOC_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("XCOLLOC_CACHE", str(server.mirror.cache))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server.mirror
        server.shutdown()
