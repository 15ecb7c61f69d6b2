"""Transfer through the commands, on simulated people."""

import io
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import bcinet
from bcinet import storage
from bcinet.transfer import priors
from bcinet.trials.align import pick_channels, resample
from tests.support import people, signals
from tests.support.people import KEYS, person

FEW = "protocol.train_trials=2"


@pytest.fixture
def study():
    return people.study()


def test_others_files_and_a_prior_give_one_decoder(train, evaluate, study):
    run = train(*study, *KEYS, FEW, "transfer=others", "export=prior", "report=true")
    record = run.results["transfer"]
    assert (record["people"], record["n_trials"]) == (["b", "c", "d"], 240)
    assert run.results["accuracy"] > 0.9
    assert run.results["adapted"]
    assert "channels in common: C3, C4, Cz" in run.out
    assert "240 trials of 3 source subjects" in run.out
    assert "3 source subjects" in (run.folder / "methods.md").read_text()
    assert "240 trials of 3 source subjects" in (run.folder / "report.html").read_text()
    from_files = evaluate(*study, *KEYS, FEW, "transfer.files=study/${subject}_*.npz")
    assert "holds the target subject, as a, who is left out" in from_files.out
    from_prior = evaluate(*study, *KEYS, FEW, f"transfer.prior={run.folder}/prior.pt")
    for other in (from_files, from_prior):
        np.testing.assert_allclose(other.probabilities, run.probabilities, atol=1e-5)
    shutil.rmtree("study")
    decoder, test = bcinet.load(run.folder), person(0, 1)
    first = test.sample(decoder.metadata["tmin"])
    x = torch.from_numpy(test.x[..., first : first + decoder.n_times])
    np.testing.assert_allclose(decoder.step(x)[0].detach(), run.probabilities, atol=1e-4)


def test_a_prior_holds_weights_and_digests_and_no_name(train, study):
    content = (
        train(*study, *KEYS, "transfer=others", "export=prior").folder / "prior.pt"
    ).read_bytes()
    members = storage.unpack(content)
    record = json.loads(members.pop("prior.json"))
    shapes = {name: np.load(io.BytesIO(array)).shape for name, array in members.items()}
    assert shapes == {"weights.npy": (2, 78), "digests.npy": (240,)}
    assert record["format"] == 1
    assert record["n_people"] == 3
    assert b"study" not in content


def test_a_prior_serves_another_cap_rate_and_decoder(train, evaluate, study):
    made = train(*study, "head=lda", "subject=b", "export=prior", "adapt=false")
    assert "made for experiment=best" in made.out
    assert not made.results["adapted"]
    for day in (0, 1):
        trials = pick_channels(resample(person(7, day), 200), ["C4", "Cz", "C3"], "", "")
        signals.save(f"new{day}.npz", replace(trials, classes=("left_hand", "right_hand")))
    keys = "dataset.train=new0.npz", "dataset.test=new1.npz", "protocol.train_trials=0"
    run = evaluate(*keys, f"transfer.prior={made.folder}")
    assert run.results["accuracy"] > 0.75
    assert run.results["n_train"] == 0
    assert run.results["config"]["preset"] == "best"
    assert run.results["decoder"]["sfreq"] == 200
    assert "left for left_hand" in run.out


def test_a_prior_is_refused_for_its_own_people_and_when_damaged(train, command, study):
    keys = *study, *KEYS, "transfer=others", "export=prior", "transfer.share_own=true"
    prior = train(*keys).folder / "prior.pt"
    signals.save("renamed.npz", replace(person(0), x=np.diff(person(0).x, axis=-1) * -1e-6))
    renamed = "dataset.train=renamed.npz", *KEYS
    command("train", *renamed, f"transfer.prior={prior}").refused("40 of the 40 trials")
    content, members = prior.read_bytes(), storage.unpack(prior.read_bytes())

    def changed(**fields):
        record = json.loads(members["prior.json"]) | fields
        return storage.pack(members | {"prior.json": json.dumps(record).encode()})

    faults = {
        "no whole archive": content[:-40],
        "newer than this bcinet": changed(format=2),
        "do not fit": changed(classes=["left", "right", "feet"]),
        "It is a decoder": prior.with_name("decoder.pt").read_bytes(),
    }
    for message, damaged in faults.items():
        Path("bad.pt").write_bytes(damaged)
        command("train", *renamed, "transfer.prior=bad.pt").refused("bad.pt", message)


def test_the_first_priors_format_still_opens(evaluate):
    signals.save("new.npz", person(7))
    stored = Path(__file__).parent.parent / "stored" / "prior_format_1.pt"
    run = evaluate(
        "dataset.train=new.npz", *KEYS, f"transfer.prior={stored}", "protocol.train_trials=0"
    )
    assert run.results["accuracy"] > 0.75
    assert run.results["transfer"]["n_people"] == 3
    learnt = priors.read(stored).tally.learnt
    assert learnt.holds(person(1)).all()
    assert not learnt.holds(person(7)).any()


@pytest.mark.parametrize(
    "keys",
    [
        ("protocol=cv", *KEYS, FEW),
        ("protocol=cross_session", "head=lda", "protocol.train_trials=0"),
        ("protocol=loso", *KEYS),
        ("protocol=loso", "head=lda"),
        (*KEYS, "search.band=[8-14,20-30]", "permutations=3"),
    ],
    ids=" ".join,
)
def test_every_protocol(evaluate, study, keys):
    results = evaluate(*study, "transfer=others", *keys).results
    assert results["accuracy"] > 0.8
    assert results["transfer"]["people"] == ["b", "c", "d"]


@pytest.mark.parametrize("keys", [KEYS, ("head=lda",)], ids=" ".join)
@pytest.mark.parametrize("protocol", ["holdout", "loso"])
def test_test_labels_and_later_trials_change_no_earlier_prediction(evaluate, study, keys, protocol):
    keys = *study, *keys, "transfer=others", f"protocol={protocol}"
    before, test = evaluate(*keys).probabilities, person(0, 1)
    test.x[30:] = person(9).x[:10]
    signals.save("study/a_day2.npz", replace(test, y=np.random.default_rng(0).permutation(test.y)))
    np.testing.assert_array_equal(evaluate(*keys).probabilities[:-10], before[:-10])


def test_a_network_is_trained_on_the_others_and_goes_on_as_one_file(train, study):
    keys = "model=shallow", "epochs=12", "window=0-2", "transfer=others", "protocol.train_trials=3"
    run = train(*study, *keys, "model.temporal_filters=8", "model.spatial_filters=16")
    curves = json.loads((run.folder / "diagnostics.json").read_text())["curves"]
    lengths = {name.split(", ")[1]: len(values) for name, values in curves.items()}
    assert lengths == {"source subjects": 12, "fine-tuning": 4}
    assert run.results["accuracy"] > 0.8
    assert len(bcinet.load(run.folder).members) == 2


def test_other_peoples_files_keep_their_own_rate_and_start(evaluate):
    trials = person(0)
    signals.save("own.npz", trials, sfreq=None, tmin=None)
    signals.save("p1.npz", person(1), sfreq=None, tmin=None)
    signals.save("p2.npz", resample(person(2), 256).crop(0, 4))
    signals.save("q1.npz", person(1))
    signals.save("q2.npz", resample(person(2), 256).crop(0, 4))
    keys = "dataset.train=own.npz", "dataset.sfreq=128", "dataset.tmin=-0.5", *KEYS
    guessed, stated = (evaluate(*keys, f"transfer.files={p}${{subject}}.npz") for p in "pq")
    np.testing.assert_allclose(guessed.probabilities, stated.probabilities, atol=1e-6)


def test_a_sweep_compares_transfer_with_none(command, study):
    keys = "-m", "subject=a,b", "transfer=none,others", "head=ridge", "report=false", "workers=1"
    assert command("train", *study, *KEYS, FEW, *keys, "hydra.sweep.dir=sweep").status == 0
    rows = signals.rows(Path("sweep/summary.csv"))
    assert [row["transfer"] for row in rows] == ["none", "others"] * 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (["protocol.train_trials=0"], "transfer=others"),
        (["transfer.files=study/a_day2.npz"], "nobody to transfer from"),
        (["transfer.files=nowhere/${subject}.npz"], "matches no file"),
        (["transfer.files=copy.npz"], "copy.npz has 40 trials of the target"),
        (["transfer.files=copy.npz", "transfer.options={rate:3}"], "has no rate"),
        (["transfer.prior=none.pt"], "There is no prior"),
        (["transfer=others", "protocol.train_trials=0", "search=quick"], "gives none"),
        (["transfer=lab/prior.pt"], "transfer.prior=lab/prior.pt"),
        (["transfer.files=lab/prior.pt"], "transfer.prior=lab/prior.pt"),
        (["transfer=others", "adapt=true", "export=onnx"], "adapt=true"),
    ],
)
def test_refusals(evaluate, study, keys, words):
    shutil.copy("study/a_day2.npz", "copy.npz")
    assert words in evaluate.refused(*study, "head=lda", *keys)


def test_on_another_device(evaluate, train_on_device, study):
    for keys in (KEYS, ("head=lda",)):
        there, here = (run(*study, *keys, "transfer=others") for run in (train_on_device, evaluate))
        np.testing.assert_allclose(there.probabilities, here.probabilities, atol=2e-3)
    keys = "dataset.train=study/a_day2.npz", "dataset.test=new.npz", "update=head"
    signals.save("new.npz", person(0, 2))
    init = f"init={here.folder}"
    there, here = (run(*keys, init) for run in (train_on_device, evaluate))
    np.testing.assert_allclose(there.probabilities, here.probabilities, atol=2e-3)


def test_real_people_decode_a_new_one_from_five_trials_a_class(evaluate, shared):
    """On training days alone, so that no test day is scored by every run of the tests."""
    files = f"dataset.train={shared}/bci4_2b_epochs/${{subject}}_train.npz"
    keys = files, "subject=B9", "features=tangent", "head=ridge", "protocol.train_trials=5"
    alone, helped = (evaluate(*keys, f"transfer={name}").results for name in ("none", "others"))
    assert helped["accuracy"] > alone["accuracy"] + 0.03


def test_two_labs_with_the_same_numbers_and_other_caps(evaluate, small):
    for number, lab in enumerate(("lab1", "lab2")):
        Path(lab).mkdir()
        trials = person(3 + number)
        signals.save(f"{lab}/1.npz", pick_channels(trials, trials.channels[: 3 + number], "", ""))
    run = evaluate(
        *small, "head=lda", "transfer.files=['lab1/${subject}.npz','lab2/${subject}.npz']"
    )
    assert run.results["transfer"]["people"] == ["lab1/1", "lab2/1"]
    # The pooled member's filters read the channels in common alone.
    assert not bcinet.load(run.folder).filters_[0, 3:].any()


def test_only_the_same_numbers_get_the_new_persons_class_names(train, command):
    for name, number, first in (("own", 0, 1), ("same", 1, 1), ("other", 2, 3)):
        signals.save(f"{name}.npz", person(number), y=first + person(number).y)
    keys = "dataset.train=own.npz", "dataset.classes=[left,right]", *KEYS
    assert "takes 1 for left, 2 for right" in train(*keys, "transfer.files=same.npz").out
    command("train", *keys, "transfer.files=other.npz").refused("has the classes 3, 4")
