"""dataset=moabb, on fake sets. MOABB's own paradigm says which samples make a trial."""

import sys
from types import ModuleType
from uuid import uuid4

import mne
import moabb.datasets
import numpy as np
import pytest
from moabb.datasets.utils import dataset_list
from moabb.paradigms import LeftRightImagery

from bcinet import InputError
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.parts import locate
from bcinet.progress import collected
from tests.support import moabb_sets
from tests.support.moabb_sets import RATE, noise_run, run_of

KEY = "dataset.moabb_options"


def split(name, options=None, **keys):
    name = f"{moabb_sets.__name__}.{name}" if hasattr(moabb_sets, name) else name
    keys = {f"dataset.{key}": value for key, value in keys.items()}
    keys |= {"dataset": "moabb", "dataset.moabb": name, KEY: options, "download": False}
    data_set = open_data_set(compose(keys))
    return data_set.load(data_set.resolve(None), (0, 3))


def load(name, **options):
    return split(name, options).train


def runs_of(trials):
    """Each run as `session/run`, in the order of the trials."""
    files = dict.fromkeys([] if trials is None else trials.file)
    return " ".join("/".join(file.split()[-3::2]) for file in files)


@pytest.fixture
def register(monkeypatch):
    """Gives a class a dotted name. bcinet remembers what it found under one, so each is new."""

    def dotted(name, kind):
        module = ModuleType(f"made_up_{uuid4().hex}")
        setattr(module, name, kind)
        monkeypatch.setitem(sys.modules, module.__name__, module)
        return f"{module.__name__}.{name}"

    return dotted


@pytest.fixture
def like(register):
    """Gives the dotted name of a stand-in for one of MOABB's sets."""

    def dotted(name, sessions):
        if not hasattr(moabb.datasets, name):
            pytest.skip(f"this release of MOABB has no {name}")
        return register(name, moabb_sets.like(getattr(moabb.datasets, name), sessions))

    return dotted


@pytest.mark.parametrize("stim", [True, False], ids=["trigger", "annotations"])
@pytest.mark.parametrize(
    ("interval", "first"),
    # 1.5 s is 187.5 samples, which MOABB's epochs round up and its annotations down.
    [((0, 3), 0), ((-2, 3), -2), ((2, 6), 0), ((1.5, 5.5), 0), ((-2, -0.4), -2)],
    ids=str,
)
def test_trials_hold_the_samples_that_moabb_cuts(interval, first, stim, monkeypatch):
    monkeypatch.setattr(mne.io.BaseRaw, "filter", lambda raw, *_, **__: raw)
    source = moabb_sets.Timed(interval, stim=stim)
    epochs, labels, _ = LeftRightImagery().get_data(source, return_epochs=True)
    # MNE's epochs include the sample at the interval's end.
    expected = epochs.get_data()[..., :-1]
    read = load("Timed", interval=list(interval), stim=stim)
    start = round((first - read.tmin) * read.sfreq)
    np.testing.assert_allclose(read.x[..., start:], expected, rtol=1e-6)
    assert [read.classes[label] for label in read.y] == list(labels)
    assert len(labels) == 4


@pytest.mark.parametrize("stim", [True, False], ids=["trigger", "annotations"])
def test_an_event_whose_interval_leaves_the_run_keeps_its_place(stim):
    options = {"onsets": [1, 20, 49], "stim": stim}
    signal = moabb_sets.Timed(**options).get_data()[1]["0"]["0"].get_data("eeg")
    early = load("Timed", interval=[-2, 3], **options)
    np.testing.assert_allclose(early.crop(0, 1).x[0], signal[:, 125:250], rtol=1e-6)
    late = load("Timed", interval=[2, 6], **options)
    assert len(late) + len(late.dropped) == 3


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("Licensed", {}, "licence to accept.*={accept:true}"),
        ("Licensed", {"accept": "no"}, "licence to accept"),
        ("Licensed", {"accept": "perhaps"}, "true or false"),
        ("Licensed", {"acept": True}, "no option acept.*Did you mean accept"),
        ("Noise", {"accept": True}, "no option accept.*Its options: none"),
        ("Timed", {"interval": 3}, "could not open"),
        ("Timed", {"onsets": "soon"}, "could not load subject 1"),
        # With download=false, these two are refused before MOABB's class is built.
        ("Shin2017A", {}, "download=true.*licence to accept"),
        ("Shin2017A", {"licence": True}, "no option licence.*accept"),
    ],
)
def test_a_wrong_or_missing_option_names_the_key(name, options, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load(name, **options)
    assert KEY in str(caught.value)


def test_each_of_moabbs_sets_lists_its_options():
    names = {kind.__name__ for kind in dataset_list} & set(dir(moabb.datasets))
    assert len(names) > 30
    for name in names - {"FakeDataset"}:
        with pytest.raises(InputError, match=r"no option unheard_of.*Its options: \w"):
            load(name, unheard_of=1)


def test_only_a_data_set_is_given_options():
    with pytest.raises(InputError, match="not a MOABB data set"):
        load("fractions.Fraction", numerator=1)


def test_options_reach_the_set_from_the_command_line(train):
    licensed = f"dataset.moabb={moabb_sets.__name__}.Licensed"
    assert train("dataset=moabb", licensed, f"{KEY}={{accept:true}}", "head=lda").results["n_test"]


def test_options_that_bash_has_split_are_joined(command):
    words = ("dataset=moabb", f"{KEY}=accept:true", f"{KEY}=fnirs:false", "--cfg=job")
    assert "moabb_options:\n    accept: true\n    fnirs: false\n" in command("train", *words).out


def one_run_each(sessions):
    return {session: ["0"] for session in sessions.split()}


@pytest.mark.parametrize(
    ("name", "sessions", "train", "test"),
    [
        ("Schirrmeister2017", {"0": ["1test", "0train"]}, "0/0train", "0/1test"),
        (
            "BNCI2014_004",
            one_run_each("0train 1train 2train 3test 4test"),
            "0train/0 1train/0 2train/0",
            "3test/0 4test/0",
        ),
        ("BNCI2003_004", {"0train": ["0"]}, "0train/0", ""),
        ("Stieger2021", one_run_each("1 10 11 2"), "1/0 2/0 10/0", "11/0"),
        ("PhysionetMI", {"0": ["10", "9", "01"]}, "0/01 0/9 0/10", ""),
        ("Lee2019_MI", {"1": ["1train"], "2": ["1train"]}, "1/1train", "2/1train"),
        (
            "Lee2019_MI",
            {"1": ["1train", "4test"], "2": ["1train", "4test"]},
            "1/1train 2/1train",
            "1/4test 2/4test",
        ),
        ("Beetl2021_A", {"0": ["0finaltrain", "1finaltest"]}, "0/0finaltrain", "0/1finaltest"),
        (
            "Beetl2021_B",
            {"0": ["0leaderboardtrain", "1leaderboardtest"]},
            "0/0leaderboardtrain",
            "",
        ),
        ("Ofner2017", one_run_each("1imagination 0execution"), "1imagination/0", ""),
        ("AlexMI", {"0": ["0rest", "1Training", "2online"]}, "0/0rest 0/1Training", "0/2online"),
        ("AlexMI", one_run_each("0test 1train"), "1train/0", "0test/0"),
        ("AlexMI", one_run_each("0pretest 1posttest"), "0pretest/0", "1posttest/0"),
        ("AlexMI", {"0": ["0covert", "1overt"], "1": []}, "0/0covert", ""),
    ],
)
def test_the_parts_follow_moabbs_numbers_and_names(like, name, sessions, train, test):
    assert list(map(runs_of, split(like(name, sessions)))) == [train, test]


def test_what_was_read_is_said_and_kept(like):
    notes = []
    with collected(notes):
        train, test = split(like("BNCI2014_004", one_run_each("0train 1train 2test")))
    assert notes[0] == (
        "The training part of BNCI2014_004 is sessions 0train and 1train (run 0), and its test "
        "part is session 2test (run 0)."
    )
    assert "Time zero is 3 s after the event, and trials end at 4.5 s" in notes[1]
    assert train.remarks == test.remarks == tuple(notes)
    assert (set(train.session), set(test.session)) == ({0, 1}, {2})


def test_a_session_without_trials_is_not_the_test_part(like):
    idle = noise_run(["feet"]).crop(0, 3)
    idle.add_channels([mne.io.RawArray(np.zeros((1, 301)), mne.create_info(["S"], RATE, "stim"))])
    train, test = split(like("AlexMI", {"0": ["0"], "1": ["0"], "2": {"0": idle}}))
    assert (runs_of(train), runs_of(test)) == ("0/0", "1/0")
    assert "Left out (no trials): session 2 (run 0)." in train.remarks
    with pytest.raises(InputError, match="no run with trials"):
        split(like("AlexMI", {"0": {"0": idle}}))


def test_chosen_channels_need_not_match_the_others(like):
    fewer = noise_run(["feet", "rest"]).drop_channels("Cz")
    name = like("AlexMI", {"0": ["0"], "1": {"0": fewer}})
    with pytest.raises(InputError, match=r"session 1 \(run 0\).*dataset.channels"):
        split(name)
    assert split(name, channels=["C3", "C4"]).test.channels == ("C3", "C4")


def test_ofner2017_reads_execution_only_when_it_is_asked_for_alone(register, monkeypatch):
    asked = []

    class Ofner(moabb.datasets.Ofner2017):
        nemar_id = None

        def data_path(self, subject, session):
            asked.append(session)
            return ["first", "second"]

    codes = [str(code) for code in range(1536, 1543)]
    monkeypatch.setattr(
        moabb.datasets.upper_limb, "read_raw_gdf", lambda *_, **__: noise_run(codes)
    )
    name = register("Ofner", Ofner)
    train, test = split(name)
    assert (asked, test, len(train)) == (["imagination"], None, 14)
    assert "executed" not in " ".join(train.remarks)
    executed = load(name, imagined=False, executed=True)
    assert runs_of(executed) == "0execution/0 0execution/1"
    assert "are of executed movement" in executed.remarks[-1]


@pytest.mark.parametrize(
    ("name", "option"),
    [("Ofner2017", "executed"), ("PhysionetMI", "executed"), ("Pressel2016", "include_pronounced")],
)
def test_imagery_and_execution_are_never_mixed(name, option, like):
    with pytest.raises(InputError, match=f"would mix imagined and executed.*{KEY}"):
        split(like(name, {}), {option: True})


@pytest.mark.parametrize(
    ("name", "options", "executed"),
    [
        ("Schirrmeister2017", {}, True),
        ("Jeong2020", {"condition": "realMove"}, True),
        ("Jeong2020", {}, False),
    ],
)
def test_a_set_of_executed_movement_is_called_so(like, name, options, executed):
    remarks = load(like(name, {"0": ["0"]}), **options).remarks
    assert ("no evidence of accuracy on imagery" in remarks[-1]) == executed


def test_spoken_classes_are_left_out_unless_they_are_chosen(like):
    name = like("Nieto2022", {"1": ["0"]})
    assert {label.split("/")[0] for label in load(name).classes} == {"inner", "visualized"}
    assert "pronounced/up" in split(name, classes=["pronounced/up", "inner/up"]).train.classes


def test_the_window_stays_inside_the_interval(train):
    keys = ("dataset=moabb", f"dataset.moabb={moabb_sets.__name__}.Timed", "head=lda")
    options = f"{KEY}={{interval:[2,3.2],onsets:[2,7,12,17,22,27,32,37]}}"
    results = train(*keys, options).results
    assert results["decoder"]["window"] == pytest.approx([0.5, 1.2])
    assert "training part of Timed is session 0" in results["taken"]["remarks"][0]


def test_a_trial_holds_nothing_of_the_one_that_moabb_put_before_it(like):
    pieces = np.random.default_rng(0).normal(size=(3, 4, 3 * RATE))
    signal = np.pad(pieces, [(0, 0), (0, 0), (20, 20)]).reshape(3, -1)
    run = run_of(signal, 0.2 + 3.4 * np.arange(4), 2 * ["feet", "rest"])
    trials = load(like("AlexMI", {"0": {"0": run}}))
    assert np.isnan(trials.crop(-1, 0).x).all()
    np.testing.assert_allclose(trials.crop(0, 3).x, 1e-5 * pieces.swapaxes(0, 1), rtol=1e-6)


@pytest.mark.parametrize("name", ["Nguyen2017_V", "Nguyen2017_L"])
def test_a_trial_that_moabb_cut_in_three_counts_once(name, register, monkeypatch):
    loader = pytest.importorskip("moabb.datasets.nguyen2017")
    kind = getattr(loader, name)
    cells = np.random.default_rng(0).normal(size=(len(kind().event_id), 3, 64, 1280))
    key = "eeg_data_wrt_task_rep_no_eog_256Hz_last_beep"
    trials = np.empty(cells.shape[:2], object)
    for place in np.ndindex(trials.shape):
        trials[place] = cells[place]

    class Nguyen(kind):
        nemar_id = None

        def data_path(self, subject):
            return ""

    monkeypatch.setattr(loader, "loadmat", lambda *_, **__: {key: trials})
    kept = load(register(name, Nguyen))
    assert list(kept.number) == list(range(0, 3 * trials.size, 3))
    assert len(kept.dropped) == 2 * trials.size


def test_trials_that_overlap_in_the_recording_are_no_repeats(like):
    assert len(load(like("AlexMI", {"0": {"0": noise_run(9 * ["feet"], spacing=2)}}))) == 9


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("Beetl2021_A", ["rest", "left_hand", "right_hand"]),
        ("Beetl2021_B", ["left_hand", "right_hand", "feet"]),
    ],
)
def test_beetls_test_label_for_two_classes_is_not_scored(like, name, labels):
    runs = {"0finaltrain": noise_run([*labels, "feet", "rest"]), "1finaltest": noise_run(labels)}
    train, test = split(like(name, {"0": runs}))
    assert len(train) == 5
    assert [test.classes[label] for label in test.y] == labels[:2]
    assert f"either {labels[2]} or" in test.dropped[0].reason


@pytest.mark.parametrize(
    ("name", "fact", "wrong", "right", "remedy"),
    [
        ("BNCI2015_004", "event_id", {"math": 1}, {"right_hand": 4}, "Use MOABB 1.4.3"),
        ("Liu2024", "interval", (2, 6), (0, 4), "Upgrade"),
    ],
)
def test_a_release_that_misreads_a_set_is_refused(
    like, monkeypatch, name, fact, wrong, right, remedy
):
    name = like(name, {"0": ["0"]})
    kind = locate(name)
    monkeypatch.setattr(kind, fact, property(lambda _: wrong, lambda *_: None), raising=False)
    with pytest.raises(InputError, match=remedy):
        load(name)
    monkeypatch.setattr(kind, fact, property(lambda _: right, lambda *_: None))
    assert len(load(name))
