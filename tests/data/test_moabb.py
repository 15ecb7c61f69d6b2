"""dataset=moabb, on fake sets. MOABB's own paradigm says which samples make a trial."""

import mne
import moabb.datasets
import numpy as np
import pytest
from moabb.datasets.utils import dataset_list
from moabb.paradigms import LeftRightImagery

from bcinet import InputError
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from tests.support import moabb_sets

KEY = "dataset.moabb_options"


def load(name, **options):
    name = f"{moabb_sets.__name__}.{name}" if hasattr(moabb_sets, name) else name
    keys = {"dataset": "moabb", "dataset.moabb": name, KEY: options, "download": False}
    return open_data_set(compose(keys)).load("1", (0, 3)).train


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
    theirs = epochs.get_data()
    ours = load("Timed", interval=list(interval), stim=stim)
    start = round((first - ours.tmin) * ours.sfreq)
    np.testing.assert_allclose(ours.x[..., start : start + theirs.shape[-1]], theirs, rtol=1e-6)
    assert [ours.classes[label] for label in ours.y] == list(labels) and len(labels) == 4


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
