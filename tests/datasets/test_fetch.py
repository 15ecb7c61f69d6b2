import hashlib
import http.server
import os
import threading
import time

import pytest

from bcinet import InputError
from bcinet.datasets import published as fetch
from bcinet.datasets.published import Remote, require

FILES = {"/a.mat": b"signal", "/page.mat": b"<!DOCTYPE html><html>Log in</html>"}
DIGEST = hashlib.sha256(b"signal").hexdigest()


class Unreliable(http.server.BaseHTTPRequestHandler):
    """It makes the server's `faults`, one for each request, and then behaves."""

    def do_GET(self):
        self.server.requests += 1
        fault = self.server.faults.pop(0) if self.server.faults else None
        body = FILES.get(self.path, b"")
        if fault == "silent":
            self.rfile.read(1)
        if fault in ("dropped", "silent"):
            return
        self.send_response(fault if isinstance(fault, int) else 200 if body else 404)
        if fault == 429:
            self.send_header("Retry-After", self.server.retry_after)
        if fault not in ("unmeasured", "empty"):
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        kept = {"truncated": 3, "stalled": 3, "unmeasured": 3, "empty": 0}.get(fault)
        self.wfile.write(body[:kept])
        if fault == "stalled":
            self.rfile.read(1)


@pytest.fixture
def server(monkeypatch):
    """`pauses` has the seconds that the download would have waited."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Unreliable) as server:
        server.faults, server.requests, server.pauses, server.retry_after = [], 0, [], "0"
        monkeypatch.setattr(time, "sleep", server.pauses.append)
        monkeypatch.setattr(fetch, "_unreachable", set())
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def remote(server, tmp_path, name, digest=None):
    return Remote(tmp_path / "set" / name, f"http://127.0.0.1:{server.server_port}/{name}", digest)


def test_a_checked_download_lands_whole(server, tmp_path):
    path = require(remote(server, tmp_path, "a.mat", DIGEST), True)
    assert path.read_bytes() == b"signal"
    assert list(path.parent.iterdir()) == [path]
    assert (server.requests, server.pauses) == (1, [])


@pytest.mark.skipif(os.name == "nt", reason="Windows has no umask")
@pytest.mark.parametrize("umask", [0o022, 0o002, 0o077], ids=oct)
def test_others_may_read_it_as_the_umask_allows(server, tmp_path, umask):
    before = os.umask(umask)
    try:
        path = require(remote(server, tmp_path, "a.mat"), True)
    finally:
        os.umask(before)
    assert path.stat().st_mode & 0o777 == 0o666 & ~umask
    assert path.parent.stat().st_mode & 0o777 == 0o777 & ~umask


@pytest.mark.parametrize(
    ("fault", "digest", "cause"),
    [
        ("dropped", None, "the connection dropped"),
        ("truncated", None, "cut short"),
        ("empty", None, "cut short"),
        ("unmeasured", DIGEST, "SHA-256"),
        (None, "0" * 64, "SHA-256.*saved by hand"),
        ("silent", None, "silent for"),
        ("stalled", None, "silent for"),
        (500, None, "500"),
        (503, None, "503"),
        (429, None, "429"),
    ],
)
def test_a_passing_fault_is_tried_again(server, tmp_path, monkeypatch, fault, digest, cause):
    wanted = remote(server, tmp_path, "a.mat", digest)
    server.faults += [fault] * 4
    if cause == "silent for":
        monkeypatch.setattr(fetch, "_TIMEOUT", 0.1)
    with pytest.raises(InputError, match=cause):
        require(wanted, True)
    assert server.requests == 4
    assert server.pauses in ([2, 4], [1, 2, 3])
    assert not wanted.path.parent.exists()


def test_the_attempt_that_succeeds_keeps_nothing_of_the_others(server, tmp_path):
    server.faults += ["truncated", 503, "dropped"]
    path = require(remote(server, tmp_path, "a.mat"), True)
    assert path.read_bytes() == b"signal"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(("asked", "pause"), [("9", 9), ("86400", 60), ("tomorrow", 2)])
def test_the_server_may_ask_for_a_longer_pause(server, tmp_path, asked, pause):
    server.faults, server.retry_after = [503, 429], asked
    require(remote(server, tmp_path, "a.mat"), True)
    assert server.pauses == [pause]


@pytest.mark.parametrize(
    ("name", "digest", "download", "cause"),
    [
        ("page.mat", None, True, "web page"),
        ("gone.mat", None, True, "404"),
        ("a.mat", None, False, "is missing"),
    ],
)
def test_a_lasting_failure_says_at_once_which_file_goes_where_and_leaves_nothing(
    server, tmp_path, name, digest, download, cause
):
    wanted = remote(server, tmp_path, name, digest)
    with pytest.raises(InputError, match=cause) as caught:
        require(wanted, download)
    assert wanted.url in str(caught.value)
    assert str(wanted.path) in str(caught.value)
    assert not wanted.path.parent.exists()
    assert (server.requests, server.pauses) == (int(download), [])


def test_offline_only_the_first_file_waits(server, tmp_path):
    server.shutdown()
    server.server_close()
    for name in ("a.mat", "b.mat"):
        with pytest.raises(InputError, match="no connection"):
            require(remote(server, tmp_path, name), True)
    assert server.pauses == [2, 4]
