from contextlib import closing

import pytest

from bcinet.live import feed
from tests.support import live


@pytest.fixture
def session(tmp_path, monkeypatch):
    # A busy machine must not make it skip ahead.
    monkeypatch.setattr(feed, "_HELD_UP", 60)
    with closing(live.session_in(tmp_path / "own")) as opened:
        yield opened
