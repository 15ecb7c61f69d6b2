import copy
import gc
import importlib
import io
import json
import os
import shutil
import socket
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
import yaml
from hypothesis import settings

from bcinet import InputError, terminal
from bcinet.cli.train import run_and_show
from bcinet.config import CONF, Composer, arguments, compose
from bcinet.config.catalog import open_catalog
from bcinet.runs import runner
from benchmarks import loopback
from tests.support import live, signals
from tests.support.pretend_device import NAME, Pretend

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("BCINET_TEST_DATA", ROOT.parent / "shared" / "data"))
# Hydra parses conf/'s files at each composition, with a parser that is written in Python.
PARSED = {}

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
# Hydra and TorchScript make many small objects, and each full collection walks all of torch.
gc.set_threshold(100_000)


def pytest_configure(config):
    config.addinivalue_line("markers", "waits: sleeps for seconds, so it starts first")


def waits(item):
    """As does every test that follows a browser, a stream or a cluster."""
    return bool({"chromium", "isolating"} & set(item.fixturenames)) or "waits" in item.keywords


def pytest_collection_modifyitems(items):
    for item in items:
        if waits(item) or {"shared", "pretend"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    # One worker gets these first, and the others compute while it waits.
    items.sort(key=lambda item: not waits(item))


def pytest_collection_finish():
    # The libraries and the tests stay to the end, so no later collection need walk them.
    gc.freeze()


def pytest_runtest_setup(item):
    """A worker that only computes gives way to the one that has to keep time."""
    if hasattr(item.config, "workerinput") and hasattr(os, "nice") and not waits(item):
        os.nice(max(0, 5 - os.nice(0)))


def loopback_only(host, *args, resolve=socket.getaddrinfo, **kwargs):
    if host not in (None, "127.0.0.1", "localhost", "::1", socket.gethostname()):
        pytest.fail(f"a test tried to reach {host}")
    return resolve(host, *args, **kwargs)


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    """No test sees the user's data folder, writes into the clone, or reaches beyond loopback."""
    monkeypatch.setenv("BCINET_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


@pytest.fixture(autouse=True)
def conf_is_parsed_once(monkeypatch):
    monkeypatch.setattr(yaml, "load", load_conf_once)


def load_conf_once(stream, Loader, load=yaml.load):
    name = str(getattr(stream, "name", ""))
    if not name.startswith(f"{CONF}{os.sep}"):
        return load(stream, Loader)
    if name not in PARSED:
        PARSED[name] = load(stream, Loader)
    return copy.deepcopy(PARSED[name])


def lacking(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(what)


@pytest.fixture(scope="session")
def shared():
    """The real recordings. Without them their tests skip, except in CI."""
    if not (SHARED / "bci2_iii").is_dir():
        lacking(f"no real recordings in {SHARED}")
    return SHARED


class Ended(NamedTuple):
    status: int
    out: str
    err: str

    def refused(self, *words):
        """Assert one clear message that holds the words."""
        assert self.status == 1, self.out + self.err
        assert self.err.startswith("Error: "), self.err
        assert self.err.count("\n") == 1, self.err
        for word in words:
            assert str(word) in self.err


def _status(monkeypatch, name, words):
    monkeypatch.setattr(sys, "argv", [f"bcinet-{name}", *map(str, words)])
    try:
        importlib.import_module(f"bcinet.cli.{name}").main()
    except SystemExit as end:
        return end.code
    return 0


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `bcinet-NAME` in this process, which saves importing torch each time."""

    def run(name, *words):
        capsys.readouterr()
        return Ended(_status(monkeypatch, name, words), *capsys.readouterr())

    return run


class Run(NamedTuple):
    folder: Path
    results: dict
    out: str

    @property
    def probabilities(self):
        return signals.stored_probabilities(self.folder / "predictions.csv")


def _runs(train_into, stem):
    folders = (Path(f"{stem}{number}") for number in range(1000))

    def run(*keys):
        folder = next(folders)
        ended = train_into(folder, "report=false", "download=false", *keys)
        assert (ended.status, ended.err) == (0, "")
        return Run(folder, json.loads((folder / "results.json").read_text()), ended.out)

    return run


@pytest.fixture
def train_into(command, capsys):
    """As `command("train", *keys, "hydra.run.dir=FOLDER")`, without composing Hydra's own keys."""

    def run(folder, *keys):
        words, status = list(map(str, keys)), 0
        if any(word[0] == "-" or "hydra" in word for word in words):
            return command("train", *words, f"hydra.run.dir={folder}")
        capsys.readouterr()
        try:
            with terminal.command():
                spec = Composer().spec(arguments.prepare(words, open_catalog([CONF])))
                run_and_show(spec.bound(folder=Path(folder).absolute()))
        except SystemExit as end:
            status = end.code
        return Ended(status, *capsys.readouterr())

    return run


@pytest.fixture
def train(train_into, tmp_path):
    """A run that must succeed. Unless the keys say otherwise it has no page."""
    return _runs(train_into, tmp_path / "run")


def spec_of(*words):
    """The spec of a command's words, less Hydra's own. It downloads nothing and has no page."""
    words = ["report=false", "download=false", *map(str, words)]
    folders = arguments.config_dirs(words)
    keys = arguments.as_dict([word for word in words if word[0] != "-"], folders)
    # Hydra then composes once for each experiment, and not for each set of choices.
    preset = compose({"experiment": keys.pop("experiment", "none")}, folders)
    return preset.with_keys(keys).bound(overrides=tuple(words))


class Evaluated:
    """Like `Run`, but `out` has only notes and warnings, and `folder` is saved at its first use."""

    def __init__(self, *words):
        self.typed = runner.run(spec_of(*words))
        self.results = json.loads(json.dumps(self.typed.to_dict()))
        self.probabilities = self.typed._run.outcome.probabilities.astype(float)
        self.out = "\n".join([*self.typed.notes, *self.typed.warnings])

    @cached_property
    def folder(self):
        self.typed.save(folder := Path(tempfile.mkdtemp(prefix="run", dir=Path.cwd())))
        return folder

    @staticmethod
    def refused(*words):
        """The one line with which the run is refused."""
        with pytest.raises(InputError) as refusal:
            runner.run(spec_of(*words))
        assert "\n" not in str(refusal.value)
        return str(refusal.value)


@pytest.fixture(scope="session")
def evaluate():
    """As `train`, without the command, the export and the files. See `Evaluated`."""
    return Evaluated


@pytest.fixture(scope="session")
def pretend():
    """Calls a function where `device="pretend"` exists. `pretend.traffic` is the last call's."""
    process = Pretend()
    yield process
    process.close()


def _captured(name, words):
    out, err = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as monkeypatch, redirect_stdout(out), redirect_stderr(err):
        monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
        return Ended(_status(monkeypatch, name, words), out.getvalue(), err.getvalue())


@pytest.fixture
def command_on_device(pretend):
    """As `command`, with `device=pretend`. Patches made by the test do not reach that process."""
    return lambda name, *words: pretend(_captured, name, (*words, f"device={NAME}"))


@pytest.fixture
def train_on_device(command_on_device, tmp_path):
    """As `train`, with `device=pretend`."""

    def train_into(folder, *keys):
        return command_on_device("train", *keys, f"hydra.run.dir={folder}")

    return _runs(train_into, tmp_path / "device_run")


@pytest.fixture
def small(tmp_path):
    """The keys of a small simulated holdout, in two .npz files."""
    signals.save(tmp_path / "train.npz", signals.trials(seed=0))
    signals.save(tmp_path / "test.npz", signals.trials(seed=1))
    return "dataset=files", "dataset.train=train.npz", "dataset.test=test.npz"


@pytest.fixture(scope="session")
def self_paced(tmp_path_factory):
    """The folder of a self-paced run, beside which lie its `train.vhdr` and `test.vhdr`."""
    folder = tmp_path_factory.mktemp("self_paced")
    keys = [
        f"dataset.{part}={live.record(folder / f'{part}.vhdr', *live.cued(seed))}"
        for seed, part in enumerate(("train", "test"))
    ]
    ended = _captured("train", ["experiment=live", *keys, f"hydra.run.dir={folder / 'run'}"])
    assert (ended.status, ended.err) == (0, "")
    return folder / "run"


@pytest.fixture(scope="session")
def isolating():
    """The words that start a command in a network namespace, where it may open LSL outlets."""
    return loopback.isolating() or lacking("no network namespace (unshare -n) for LSL outlets")


@pytest.fixture(scope="session")
def chromium():
    paths = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    return next(filter(None, paths), None) or lacking("no browser: install Chromium")
