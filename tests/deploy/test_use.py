"""bcinet-predict and the streaming class."""

import functools
import json
import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal

from bcinet import InputError, StreamingDecoder
from bcinet.io.options import DatasetOptions
from bcinet.progress import collected
from bcinet.runs.prediction import predict
from tests.support import signals, writers
from tests.support.signals import CHANNELS

X, ONSETS, Y = signals.continuous(seed=1)
CODES = np.array(["T1", "T2"])[Y]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """The folder of a recording to train on, and of X."""
    folder = tmp_path_factory.mktemp("recorded")
    x, onsets, y = signals.continuous(seed=0)
    writers.raw(x, onsets, np.array(["T1", "T2"])[y]).save(folder / "a_raw.fif")
    writers.raw(X, ONSETS, CODES).save(folder / "b_raw.fif")
    return folder


@pytest.fixture(scope="module")
def shared_runs(recorded, evaluate):
    files = f"dataset.train={recorded}/a_raw.fif", f"dataset.test={recorded}/b_raw.fif"
    events = "dataset.events={T1:left,T2:right}"
    return functools.cache(lambda *keys: evaluate(*files, events, "head=ridge", *keys))


@pytest.fixture
def trained(recorded, shared_runs):
    """Gives the run with some keys. Its recordings lie in the working folder too."""
    shutil.copytree(recorded, ".", dirs_exist_ok=True)
    return shared_runs


def predicted(run, name, hop=None, **options):
    """The probabilities, the accuracy if there is one, and the notes."""
    with collected(notes := []):
        table = predict(run.folder, [Path(name)], DatasetOptions(**options), hop=hop)
    probabilities = np.array([row[-len(run.results["classes"]) :] for row in table.rows])
    return probabilities, table.scores and table.scores["accuracy"], " ".join(notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [(), ("adapt=true",), ("dataset.resample=100", "dataset.notch=20", "dataset.reference=Cz")],
)
def test_predict_equals_the_runs_own_predictions_and_score(trained, keys):
    run = trained(*keys)
    probabilities, accuracy, _ = predicted(run, "b_raw.fif")
    np.testing.assert_allclose(probabilities, run.probabilities, atol=1e-3)
    assert accuracy == run.results["accuracy"]


def test_predict_matches_channels_and_converts_rate_and_unit(command, trained):
    run, marks = trained(), np.zeros(2 * X.shape[1], int)
    marks[2 * ONSETS] = Y + 5
    columns = {
        f"EEG-{name.lower()}": row
        for name, row in zip(
            CHANNELS[::-1], signal.resample_poly(X[::-1], 2, 1, axis=1), strict=True
        )
    }
    Path("c.csv").write_text("\n".join(writers.table(columns | {"marker": marks})))
    options = "--sfreq", 256, "--events", "5:left,6:right", "-o", "p.csv"
    out = command("predict", run.folder / "decoder.pt", "c.csv", *options).out
    probabilities = signals.stored_probabilities(Path("p.csv"))
    np.testing.assert_allclose(probabilities, run.probabilities, atol=0.02)
    assert "accuracy" in out


def test_predict_takes_its_cues_from_the_column_that_training_did(evaluate):
    for seed, name in enumerate(("a.csv", "b.csv")):
        x, onsets, y = signals.continuous(seed)
        feedback, target = np.zeros((2, x.shape[1]), int)
        feedback[onsets + 100], target[onsets] = 1 + np.arange(len(y)) % 2, 1 + y
        columns = dict(zip(CHANNELS, x, strict=True)) | {"marker": feedback, "target": target}
        Path(name).write_text("\n".join(writers.table(columns)))
    files = "dataset.train=a.csv", "dataset.test=b.csv", "dataset.sfreq=128", "head=lda"
    assert "taken from marker, and not from target" in evaluate(*files).out
    run = evaluate(*files, "dataset.label=target")
    probabilities = predicted(run, "b.csv", sfreq=128)[0]
    np.testing.assert_allclose(probabilities, run.probabilities, atol=1e-3)
    # A file that has no such column uses the cues that it has.
    writers.raw(X, ONSETS, (Y + 1).astype(str)).save("b_raw.fif")
    np.testing.assert_allclose(predicted(run, "b_raw.fif")[0], probabilities, atol=1e-3)


def test_predict_finds_a_class_of_zeros_as_training_did(evaluate):
    for seed, name in enumerate(("a.csv", "b.csv")):
        x, onsets, y = signals.continuous(seed)
        labels = np.zeros(x.shape[1], int)
        for onset, label in zip(onsets, y, strict=True):
            labels[onset : onset + 4 * 128] = 1 + label
        columns = dict(zip(CHANNELS, x, strict=True)) | {"label": labels}
        Path(name).write_text("\n".join(writers.table(columns)))
    keys = "dataset.events={0:rest,1:left,2:right}", "window=0.5-1.4", "dataset.sfreq=128"
    run = evaluate("dataset.train=a.csv", "dataset.test=b.csv", "head=lda", *keys)
    assert len(predicted(run, "b.csv", sfreq=128)[0]) == run.results["n_test"] == 49


def test_predict_times_and_names_bare_trials_as_training_did(command, evaluate):
    for seed, name in enumerate(("a.npz", "b.npz")):
        signals.save(name, trials := signals.trials(seed), y=trials.y, tmin=None)
    keys = "dataset.tmin=-0.5", "dataset.classes=[left,right]", "head=lda"
    run = evaluate("dataset.train=a.npz", "dataset.test=b.npz", *keys)
    out = command("predict", run.folder, "b.npz", "-o", "p.csv").out
    probabilities = signals.stored_probabilities(Path("p.csv"))
    np.testing.assert_allclose(probabilities, run.probabilities, atol=1e-4)
    assert f"{run.results['accuracy']:.1%}" in out
    assert "as in training (--tmin)" in out


def test_hidden_cues_are_decoded_without_a_score(trained):
    run = trained()
    writers.raw(X, ONSETS, ["783"] * len(Y)).save("c_raw.fif")
    probabilities, accuracy, _ = predicted(run, "c_raw.fif")
    np.testing.assert_allclose(probabilities, run.probabilities, atol=1e-4)
    assert accuracy is None


def test_predict_refuses_what_it_cannot_match_and_overwrites_nothing(command, trained):
    decoder = trained().folder / "decoder.pt"
    writers.raw(X[1:], ONSETS, CODES, CHANNELS[1:]).save("c_raw.fif")
    writers.raw(X, [], []).save("d_raw.fif")
    command("predict", decoder, "c_raw.fif").refused("no channel C3")
    command("predict", decoder, "d_raw.fif").refused("--hop")
    command("predict", decoder, "b_raw.fif", "-o", "b_raw.fif").refused("an input")
    command("predict", decoder, "b_raw.fif", "--hop", "0").refused("hop=0")
    assert [command("predict", decoder, "b_raw.fif").status for _ in range(2)] == [0, 0]
    assert len(list(Path().glob("b_raw_predictions*.csv"))) == 2


def streamed(path, edges, x=X[:, :3000] * 1e-6, **keys):
    stream = StreamingDecoder(path, **keys)
    return [
        decision
        for a, b in pairwise([0, *edges, x.shape[1]])
        for decision in stream.push(x[:, a:b])
    ]


def spans(run, decisions):
    length = run.results["decoder"]["n_times"]
    return torch.tensor(
        np.array(
            [X[:, round(d.time * 128) - length : round(d.time * 128)] * 1e-6 for d in decisions]
        )
    ).float()


@pytest.mark.slow
def test_a_stream_equals_the_offline_decoder_whatever_the_chunks(trained):
    run = trained("adapt=false")
    decisions = streamed(
        run.folder, sorted(np.random.default_rng(0).integers(3000, size=300)), hop=0.25
    )
    probabilities = np.array([decision.probabilities for decision in decisions])
    assert np.diff([decision.time for decision in decisions]).tolist() == [0.25] * 79
    np.testing.assert_allclose(
        probabilities, torch.jit.load(run.folder / "decoder.pt")(spans(run, decisions)), atol=1e-5
    )
    assert np.array_equal(
        probabilities, [decision.probabilities for decision in streamed(run.folder, [], hop=0.25)]
    )
    np.testing.assert_allclose(
        predicted(run, "b_raw.fif", hop=0.25)[0][:80], probabilities, atol=1e-4
    )


def test_smoothing_the_threshold_and_missing_samples(trained):
    folder = trained().folder
    plain = np.array([d.probabilities for d in streamed(folder, [], hop=0.5)])
    smooth = streamed(folder, [], hop=0.5, smoothing=1, threshold=0.7)
    keep = np.exp(-0.5)
    expected = signal.lfilter([1 - keep], [1, -keep], plain, axis=0, zi=keep * plain[:1])[0]
    np.testing.assert_allclose([d.probabilities for d in smooth], expected, atol=1e-5)
    assert (
        [d.label is None for d in smooth]
        == (expected.max(1) < 0.7).tolist()
        != [False] * len(smooth)
    )
    x = X[:, :3000] * 1e-6
    x[0, 100] = np.nan
    assert [d.label is None for d in streamed(folder, [], x, hop=0.5, smoothing=1)][:3] == [
        True,
        True,
        False,
    ]


def test_adaptive_steps_equal_one_batch_and_the_stream(trained):
    run, extra = trained("adapt=true"), {"bcinet.json": ""}
    decoder = torch.jit.load(run.folder / "decoder.pt", _extra_files=extra)
    decisions = streamed(run.folder, [], hop=json.loads(extra["bcinet.json"])["n_times"] / 128)
    x, state, stepped = spans(run, decisions), None, []
    for trial in x:
        probabilities, state = decoder.step(trial[None], state)
        stepped.append(probabilities[0])
    np.testing.assert_allclose(torch.stack(stepped), decoder(x), atol=1e-5)
    np.testing.assert_allclose([d.probabilities for d in decisions], decoder(x), atol=1e-5)
    assert run.results["adapted"]


def test_wrong_shapes_are_named(trained):
    folder = trained().folder
    with pytest.raises(InputError, match=r"chunk\.T"):
        StreamingDecoder(folder).push(X[:, :50].T)
    with pytest.raises(InputError, match="Save it, and give its path"):
        StreamingDecoder(trained().typed.decoder)
    with pytest.raises(InputError, match="adapt=auto"):
        StreamingDecoder(trained("adapt=false").folder, adapt=True)
    with pytest.raises(torch.jit.Error, match=r"takes \(trials, 6, 448\)"):
        torch.jit.load(folder / "decoder.pt")(torch.zeros(1, 6, 500))


@pytest.mark.slow
def test_a_dead_channel_is_named_and_done_without(command, trained):
    run, x = trained(), X.copy()
    x[0] = 0
    writers.raw(x, ONSETS, CODES).save("c_raw.fif")
    assert "without C3" in command("predict", run.folder / "decoder.pt", "c_raw.fif").out
    assert None not in {decision.label for decision in streamed(run.folder, [], x[:, :900])}
    x[:4] = 0
    writers.raw(x, ONSETS, CODES).save("d_raw.fif")
    command("predict", run.folder / "decoder.pt", "d_raw.fif").refused("no signal on C3")


def test_gaps_matter_in_the_reference_but_not_in_an_unused_channel(evaluate):
    x = X.copy()
    x[5] = 0
    writers.raw(x, ONSETS, CODES).save("a_raw.fif")
    run = evaluate("dataset.train=a_raw.fif", "dataset.reference=Cz", "head=lda")
    x[5] = np.nan
    assert None not in {decision.label for decision in streamed(run.folder, [], x[:, :900] * 1e-6)}
    x[2, ONSETS[3] + 200] = np.nan
    writers.raw(x, ONSETS, CODES).save("b_raw.fif")
    assert len(predicted(run, "b_raw.fif")[0]) == len(Y) - 1


def test_a_stream_told_not_to_adapt_starts_each_span_afresh(trained):
    run = trained("adapt=true")
    gains = torch.tensor([1.5, 0.7, 1, 1, 1, 1]).unsqueeze(1)
    decisions = streamed(run.folder, [], 1e-6 * X[:, :3000] * gains.numpy(), hop=3.5, adapt=False)
    decoder, x = torch.jit.load(run.folder / "decoder.pt"), spans(run, decisions) * gains
    alone = torch.cat([decoder(span[None]) for span in x])
    np.testing.assert_allclose([d.probabilities for d in decisions], alone, atol=1e-5)
    assert not torch.allclose(alone, decoder(x), atol=1e-4)


def test_predict_guards_the_run_and_names_its_own_options(command, trained):
    run = trained()
    decoder = run.folder / "decoder.pt"
    assert "means nothing" in predicted(run, "a_raw.fif")[2]
    assert "means nothing" not in predicted(run, "b_raw.fif")[2]
    command("predict", decoder, "b_raw.fif", "-o", run.folder / "predictions.csv").refused("a run")
    Path("c.csv").write_text("\n".join(writers.table(dict(zip(CHANNELS, X, strict=True)))))
    command("predict", decoder, "c.csv").refused("--sfreq 250")
    with pytest.warns(UserWarning, match=r"unit \(V\)"):
        streamed(run.folder, [], X[:, :900])


@pytest.mark.slow
def test_predict_gives_no_score_on_a_processed_part_of_the_training_trials(
    command, evaluate, small
):
    run, seen = evaluate(*small, "head=lda"), signals.trials(0).take(np.arange(12))
    signals.save("part.npz", replace(seen, x=seen.x.mean(1, keepdims=True) - seen.x))
    out = command("predict", run.folder, "part.npz", "-o", "p.csv").out
    probabilities = signals.stored_probabilities(Path("p.csv"))
    assert len(probabilities) == 12
    assert "12 of these 12 trials" in out
    assert "%" not in out
    assert "%" in command("predict", run.folder, "test.npz", "-o", "p.csv").out
    mine = Path("p.csv").read_text().replace("\n", ",my remark\n")
    Path("p.csv").write_text(mine)
    command("predict", run.folder, "test.npz", "-o", "p.csv").refused("did not write it")
    assert Path("p.csv").read_text() == mine
