"""Every command and example in the docs runs, on small simulated files of the names they use."""

import importlib
import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest

import bcinet
from bcinet import layers, models, optimizers
from bcinet.cli import live
from bcinet.config.catalog import Catalog
from bcinet.datasets import base, simulated
from tests.conftest import ROOT
from tests.support import signals, writers

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^ *```(sh|python|yaml)\n(.*?)^ *```", re.S | re.M)
# These install or measure. CI, test_install.py and the benchmarks' own checks stand for them.
NOT_RUN = ("pip ", "scripts/test", "scripts/benchmark", "python3.11 -m venv", "oldest/")
# For what needs the network, a cluster or much time. tests/sweeps runs both launchers.
STAND_INS = {
    "model=eegnet region=motor": "model=eegnet region=motor epochs=1",
    "physionet experiment=best": "physionet experiment=best tangent.delays=2",
    "dataset=physionet": "dataset=physionet dataset.channels=[FC3,C3,Cz,C4,CP4]",
    "search.hidden=1-20 search.epochs=1-50": "search.hidden=1-2 search.epochs=1-5",
    "experiment=live": "experiment=live protocol.folds=2",
    "reproduce morlet_fisher": "reproduce morlet_fisher epochs=2",
    "dataset.moabb=BNCI2014_001": "dataset.moabb=tests.support.moabb_sets.Noise",
    "dataset.moabb=Shin2017A": "dataset.moabb=tests.support.moabb_sets.Licensed",
    "subject=1,2 hydra/launcher=submitit_slurm": "subject=1 hydra/launcher=submitit_local",
    "hydra/launcher=joblib": "hydra/launcher=joblib hydra.launcher.n_jobs=1",
}
# The keys that give a run's page other sections.
SHAPING = re.compile(
    r"experiment=\w+|search=\w+|subject=all|analysis|permutations|search|transfer|protocol=\w+"
    r"|model|optimizer=ga|preprocess|init|finetune"
)


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("recordings")):
        write_recordings()
    return folder


@pytest.fixture(scope="module")
def drawn():
    """The kinds of page that some command has drawn."""
    return set()


@pytest.fixture
def short_days(monkeypatch):
    """A simulated day has 48 trials, not 288. No other test may be handed those."""
    monkeypatch.setattr(simulated, "_RUNS", 3)
    monkeypatch.setattr(simulated, "_TRIALS_A_RUN", 16)
    base.KEPT.clear()
    yield
    base.KEPT.clear()


def write_recordings():
    for day in (1, 2):
        x, onsets, y = signals.continuous(day, count=16)
        writers.raw(x, onsets, [f"T{label + 1}" for label in y]).export(f"day{day}.edf")
    Path("signal.csv").write_text(
        "\n".join(writers.table(dict(zip(signals.CHANNELS, x, strict=True))))
    )
    Path("events.csv").write_text("\n".join(writers.table({"sample": onsets, "label": y})))
    signals.save("trials.npz", signals.trials())
    for number, (onset, label) in enumerate(zip(onsets, y, strict=True)):
        folder = Path("by_class", ("left", "right")[label])
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"{number}.npy", x[:, onset : onset + 4 * signals.SFREQ])
    Path("study").mkdir()
    for seed, name in enumerate(("a_run1", "a_run2", "b_run1", "b_run2")):
        signals.save(f"study/{name}.npz", signals.trials(seed + 1))


def write_2a(folder):
    rng = np.random.default_rng(0)
    folder.mkdir()
    for part in "TE":
        run = (
            rng.normal(size=(25, 33000)),
            250 + 2000 * np.arange(16),
            np.arange(16) % 4 + 1,
            [0] * 16,
        )
        writers.bnci(
            folder / f"A03{part}.mat", [run], ["left hand", "right hand", "feet", "tongue"]
        )


def is_new_kind(words, drawn):
    kind = frozenset(match[0] for word in words if (match := SHAPING.match(word)))
    is_new = kind not in drawn
    drawn.add(kind)
    return is_new


def commands(block, drawn):
    for line in block.replace("\\\n", " ").splitlines():
        line = re.sub(r"^(python train\.py|scripts/run)", "bcinet-train", line.strip())
        for typed, stand_in in STAND_INS.items():
            line = line.replace(typed, stand_in)
        if not line.startswith(NOT_RUN):
            words = shlex.split(line, comments=True)
            if words[0] in ("bcinet-train", "bcinet-reproduce"):
                words.append("download=false")
            # A page takes longer than most of these runs, and a sweep has one for each job.
            if words[0] == "bcinet-train" and ("-m" in words or not is_new_kind(words, drawn)):
                words.append("report=false")
            yield words


def check_live_options(arguments):
    """It would serve for ever, or open an outlet. tests/live runs it."""
    parsed = live._parser().parse_args(arguments)
    live._check(parsed, parsed.page or not parsed.decoder)


@pytest.mark.slow
@pytest.mark.usefixtures("short_days")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_examples_run_in_order(
    page, command, recordings, drawn, request, monkeypatch, tmp_path
):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    data = tmp_path / "cache"
    data.mkdir()
    shutil.copytree(recordings, tmp_path, dirs_exist_ok=True)
    for name in ("bci2_iii", "bci3_iiib", "physionet"):
        if re.search(f"={name}|wavelet_features|morlet_fisher", str(blocks)):
            (data / name).symlink_to(request.getfixturevalue("shared") / name)
    if "dataset=bci4_2a" in str(blocks):
        write_2a(data / "bci4_2a")
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for language, block in blocks:
        if file := re.match(r"# (\S+\.(py|yaml))\n", block):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(block)
            importlib.invalidate_caches()
        elif language == "python":
            exec(compile(block, page.name, "exec"), names)
        else:
            for program, *arguments in commands(block, drawn):
                if program in ("bcinet-live", "scripts/live"):
                    check_live_options(arguments)
                    continue
                ended = command(program.removeprefix("bcinet-"), *arguments)
                assert (ended.status, ended.err) == (0, ""), arguments


def test_every_key_and_choice_is_documented():
    text = (ROOT / "docs" / "keys.md").read_text("utf-8")
    catalog = Catalog()
    groups = {*catalog.default_choices, "feature"} - {"experiment", "trainer"}
    choices = {name for group in groups for name in catalog.paths(group)}
    # A group's `name` is set by choosing it, and `preset` by choosing an experiment.
    keys = {k for k in catalog.all_keys() if not re.search(r"\.name$|^trainer\.|^preset$", k)}
    sections = {"csp", "tangent", "select", "commands"}
    assert not {name for name in (keys - sections) | choices if f"`{name}`" not in text}


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "python.md").read_text("utf-8")
    names = [name for module in (bcinet, layers, models, optimizers) for name in module.__all__]
    assert not [name for name in names if f"{name}`" not in text]


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text("utf-8")
    assert not [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in text]


def test_every_field_of_a_result_is_documented(train, small):
    results, text = train(*small, "head=lda").results, (ROOT / "docs/outputs.md").read_text("utf-8")
    assert not [name for name in (*results, *results["decoder"]) if f"`{name}`" not in text]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text("utf-8"))
    ):
        path = page.parent / target if target else page
        assert path.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
