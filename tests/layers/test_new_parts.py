"""A new built-in part is one class and one YAML file, here added to a copy of the project."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

from tests.conftest import ROOT
from tests.support import signals

pytestmark = pytest.mark.slow

FEATURE = """
import torch
from torch import nn

from bcinet import values


class LogDiagonal(nn.Module):
    batched = True

    def __init__(self, n_channels, n_bands, root=1):
        super().__init__()
        self.root = values.whole(1, 8)("root", root)
        self.register_buffer("centre", torch.zeros(1, n_bands * n_channels))

    def logs(self, x):
        return x.diagonal(dim1=-2, dim2=-1).clamp_min(1e-12).log().flatten(-2) / self.root

    def fit(self, x, y):
        print("feature problems", y[..., 0].numel())
        used = (y >= 0).to(x.dtype).unsqueeze(-2)
        self.centre = used @ self.logs(x) / used.sum(-1, keepdim=True)

    def forward(self, x):
        return self.logs(x) - self.centre

    def describe(self):
        return f"the logarithms of root {self.root} of each channel's power [@pfurtscheller1999]"
"""
HEAD = """
import torch
from torch import nn

from bcinet import values
from bcinet.functional.linear import squared_distances
from bcinet.functional.labels import class_shares


class NearestMean(nn.Module):
    batched = True

    def __init__(self, n_features, n_classes, temperature=1.0):
        super().__init__()
        self.temperature = values.limited(values.positive, 50)("temperature", temperature)
        self.register_buffer("means", torch.zeros(n_classes, n_features))

    def fit(self, x, y):
        print("head problems", y[..., 0].numel())
        self.means = class_shares(y, self.means.shape[-2], x.dtype) @ x

    def forward(self, x):
        return -squared_distances(x, self.means) / self.temperature

    def describe(self, temperature):
        return f"the nearest class mean, at a temperature of {temperature}"
"""
PROTOCOL = """
import numpy as np

from bcinet import values


class Latest:
    deterministic = True

    def __init__(self, count=10):
        self.count = values.whole(1, 500)("count", count)

    def split(self, trials):
        rows = np.arange(len(trials))
        yield rows[: -self.count], rows[-self.count :]

    def describe(self, scored):
        return f"The last {len(scored)} trials were scored."
"""
FILES = {
    "bcinet/layers/diagonal.py": FEATURE,
    "conf/feature/diagonal.yaml": (
        "# Each channel's log power.\n_target_: bcinet.layers.diagonal.LogDiagonal\n"
        "root: 1  # the root that is taken\ncovariances: true\nprefers:\n  band: 8-14\n"
    ),
    "bcinet/layers/nearest.py": HEAD,
    "conf/head/nearest.yaml": (
        "# The nearest class mean.\nname: nearest\n_target_: bcinet.layers.nearest.NearestMean\n"
        "temperature: 1.0  # what the distances are divided by\n"
    ),
    "bcinet/evaluation/latest.py": PROTOCOL,
    "conf/protocol/latest.yaml": (
        "# Score the last trials.\nname: latest\n_target_: bcinet.evaluation.latest.Latest\n"
        "count: 10  # the trials to score\n"
    ),
}
# One process runs every command, and then decodes the trials with the stored decoder.
DRIVER = """
import contextlib, io, json, sys
import numpy as np, torch
import bcinet
from bcinet.cli.train import main

ended = {}
for name, arguments in json.loads(sys.argv[1]).items():
    sys.argv, text = ["bcinet-train", *arguments], io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        with contextlib.suppress(SystemExit):
            main()
    ended[name] = text.getvalue()
with open("ended.json", "w") as file:
    json.dump(ended, file)
decoder = bcinet.load("run")
np.save("loaded.npy", decoder(torch.from_numpy(np.load("spans.npy"))).detach().numpy())
"""
CHOSEN = ["dataset.train=trials.npz", "features=diagonal", "head=nearest", "protocol=latest"]
OPTIONS = ["diagonal.root=2", "head.temperature=3", "protocol.count=16", "window=0-4"]
PAST_LIMITS = {"diagonal.root=9": 8, "head.temperature=51": 50, "protocol.count=501": 500}
TRIALS = signals.trials(depth=0.6)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The copy, in which the commands have run."""
    folder = tmp_path_factory.mktemp("project")
    for name in ("bcinet", "conf", "hydra_plugins"):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name)
    for path, text in FILES.items():
        (folder / path).write_text(text, encoding="utf-8")
    signals.save(folder / "trials.npz", TRIALS)
    # The window and the filter's margins are the whole trial.
    np.save(folder / "spans.npy", TRIALS.x[-16:])
    commands = {
        "help": ["--help"],
        "run": [*CHOSEN, *OPTIONS, "permutations=20", "report=false", "hydra.run.dir=run"],
        **{key: [*CHOSEN, key, "hydra.run.dir=refused"] for key in PAST_LIMITS},
    }
    process = subprocess.run(
        [sys.executable, "-c", DRIVER, json.dumps(commands)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, (process.stderr, printed(folder, "run"))
    return folder


def printed(folder, command):
    return json.loads((folder / "ended.json").read_text())[command]


@pytest.mark.parametrize(
    "words",
    [
        *("Each channel's log power.", "the root that is taken"),
        *("The nearest class mean.", "what the distances are divided by"),
        *("Score the last trials.", "the trials to score"),
    ],
)
def test_help_shows_it_and_its_options(folder, words):
    assert words in printed(folder, "help")


@pytest.mark.parametrize(("key", "most"), PAST_LIMITS.items())
def test_its_limit_is_kept_under_the_key_that_was_typed(folder, key, most):
    assert printed(folder, key) == f"Error: {key} is past its limit. Give {most} or less.\n"


@pytest.mark.parametrize("part", ["feature", "head"])
def test_a_permutation_test_fits_its_shuffles_together(folder, part):
    # The protocol has one fold, so several problems are several shuffles.
    lines = printed(folder, "run").splitlines()
    assert max(int(line.split()[-1]) for line in lines if f"{part} problems" in line) > 1


def test_it_decodes_and_is_exported(folder):
    results = json.loads((folder / "run/results.json").read_text())
    assert (results["n_test"], results["unused_keys"]) == (16, [])
    assert results["accuracy"] > 0.9
    loaded = np.load(folder / "loaded.npy")
    assert np.mean(loaded.argmax(1) == TRIALS.y[-16:]) > 0.9
    # This process lacks the classes, as a user of the file would.
    exported = torch.jit.load(folder / "run/decoder.pt")(torch.from_numpy(TRIALS.x[-16:]))
    np.testing.assert_allclose(exported.detach(), loaded, atol=1e-4)


@pytest.mark.parametrize(
    "words",
    [
        "The features were the logarithms of root 2 of each channel's power (Pfurtscheller and",
        "The classifier was the nearest class mean, at a temperature of 3.",
        "The last 16 trials were scored.",
        "- Pfurtscheller, G. and Lopes da Silva",
    ],
)
def test_methods_md_has_its_words(folder, words):
    assert words in (folder / "run/methods.md").read_text("utf-8")
