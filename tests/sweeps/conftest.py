import pytest

from tests.conftest import ROOT
from tests.support import signals, sweep_parts


@pytest.fixture(autouse=True)
def subjects(isolated, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    for subject in (1, 2, 3):
        signals.save(f"s{subject}.npz", signals.trials(subject, depth=0.2))
        signals.save(f"t{subject}.npz", signals.trials(10 + subject, depth=0.2))


@pytest.fixture
def sweep(command):
    """A multirun into `out`, which is in this process unless the keys ask for workers."""

    def run(*keys, status=0):
        ended = command("train", "-m", *sweep_parts.KEYS, "workers=1", *keys)
        assert ended.status == status, ended.out + ended.err
        return ended

    return run
