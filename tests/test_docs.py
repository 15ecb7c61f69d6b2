"""Every command and example in the docs runs, on small simulated files of the names they use."""

import importlib
import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import pytest

from bcinet.cli import live
from bcinet.datasets import base, simulated
from tests.conftest import ROOT
from tests.support import signals, writers

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^ *```(sh|python|yaml)\n(.*?)^ *```", re.S | re.M)
# These install or measure. CI, test_install.py and the benchmarks' own checks stand for them.
NOT_RUN = ("pip ", "scripts/test", "scripts/docs", "scripts/bench", "python3.11 -m venv", "oldest/")
# For what needs the network, a cluster or much time. tests/sweeps runs both launchers.
STAND_INS = {
    "model=eegnet region=motor": "model=eegnet region=motor epochs=1 protocol.folds=2",
    "physionet experiment=best": "physionet experiment=best ensemble=[{band:mu},{band:beta}]",
    "permutations=1000": "permutations=20",
    "analysis=all": "analysis=erd",
    "search=quick": "search=quick search.folds=2 search.epochs=[2,3]",
    "-m subject=1,2": "-m workers=1 epochs=5 subject=1,2",
    'day1.edf "export=': 'day1.edf protocol.folds=2 head=lda "export=',
    "callbacks=checkpoint": "callbacks=checkpoint features=csp",
    "dataset=physionet": "dataset=physionet dataset.channels=[C3,C4]",
    "experiment=live": "experiment=live protocol.folds=2",
    "reproduce morlet_fisher": "reproduce morlet_fisher epochs=2",
    "dataset.moabb=BNCI2014_001": "dataset.moabb=tests.support.moabb_sets.Noise",
    "subject=1,2 hydra/launcher=submitit_slurm": "subject=1 hydra/launcher=submitit_local",
    "hydra.sweeper.n_trials=3": "hydra.sweeper.n_trials=2 epochs=5",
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
    Path("study").mkdir()
    for seed, name in enumerate(("a_run1", "a_run2", "b_run1", "b_run2")):
        signals.save(f"study/{name}.npz", signals.trials(seed + 1))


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


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text("utf-8")
    pages = [page.name for page in PAGES[1:] if page.stem not in ("index", "changelog")]
    assert not [name for name in pages if f"](docs/{name}) |" not in text]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text("utf-8"))
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
