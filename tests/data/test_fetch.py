import functools
import hashlib
import http.server
import threading

import pytest

from bcinet import InputError
from bcinet.data.fetch import Remote, require


@pytest.fixture
def server(tmp_path):
    (tmp_path / "served").mkdir()
    (tmp_path / "served" / "a.mat").write_bytes(b"signal")
    (tmp_path / "served" / "page.mat").write_text("<!DOCTYPE html><html>Log in</html>")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as own:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield own
        own.shutdown()


def remote(server, tmp_path, name, digest=None):
    return Remote(tmp_path / "set" / name, f"http://127.0.0.1:{server.server_port}/{name}", digest)


def test_a_checked_download_lands_whole(server, tmp_path):
    path = require(remote(server, tmp_path, "a.mat", hashlib.sha256(b"signal").hexdigest()), True)
    assert path.read_bytes() == b"signal" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "digest", "download", "cause"),
    [
        ("a.mat", "0" * 64, True, "SHA-256.*saved by hand"),
        ("page.mat", None, True, "web page"),
        ("gone.mat", None, True, "404"),
        ("a.mat", None, False, "is missing"),
    ],
)
def test_a_failure_says_which_file_goes_where_and_leaves_nothing(
    server, tmp_path, name, digest, download, cause
):
    wanted = remote(server, tmp_path, name, digest)
    with pytest.raises(InputError, match=cause) as caught:
        require(wanted, download)
    assert wanted.url in str(caught.value) and str(wanted.path) in str(caught.value)
    assert not wanted.path.parent.exists()


def test_offline(server, tmp_path):
    wanted = remote(server, tmp_path, "a.mat")
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match="no connection"):
        require(wanted, True)
