"""`trainer.logger` gets each run's keys and scores once, and changes nothing."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from lightning import Callback
from lightning.pytorch.loggers import Logger, MLFlowLogger

import bcinet
from bcinet import InputError
from bcinet.config import compose
from bcinet.pipeline.build import with_implied_keys
from tests.support import signals

TRAIN, TEST, OTHER = (signals.trials(seed, count=24, channels=3, depth=0.1) for seed in range(3))
NETWORK = {"model": "shallow", "window": "0-1", "epochs": 2}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Recorder(Logger):
    name, version = "recorder", 0

    def __init__(self):
        self.calls = []

    def log_hyperparams(self, params):
        self.calls.append(("keys", params))

    def log_metrics(self, metrics, step=None):
        self.calls.append(("scores" if "test_accuracy" in metrics else "curves", metrics))

    def finalize(self, status):
        self.calls.append((status, None))

    @property
    def kinds(self):
        return [kind for kind, _ in self.calls if kind != "curves"]

    def of(self, wanted):
        return [content for kind, content in self.calls if kind == wanted]


@pytest.mark.parametrize(
    ("keys", "curves"),
    [
        ({"epochs": 3}, {"train_loss"}),
        ({"head": "lda", "permutations": 3}, set()),
        ({"features": "csp", "optimizer": "ga", "epochs": 2}, {"best_fitness"}),
        ({"experiment": "best", "epochs": 2}, {"train_loss"}),
        ({"features": "csp", "epochs": 2, "search.hidden": [2, 3]}, {"train_loss"}),
        ({"transfer": [OTHER], "features": "tangent"}, set()),
        (NETWORK | {"protocol": "cv", "protocol.folds": 2}, {"train_acc", "fold_1/train_acc"}),
    ],
    ids=lambda value: " ".join(sorted(value)),
)
def test_every_route_is_logged_once_and_scores_as_without(keys, curves):
    recorder = Recorder()
    logged = bcinet.evaluate(TRAIN, TEST, trainer={"logger": recorder}, **keys)
    plain = bcinet.evaluate(TRAIN, TEST, **keys)
    assert np.array_equal(logged._run.outcome.probabilities, plain._run.outcome.probabilities)
    assert logged.notes == plain.notes
    assert recorder.kinds == ["keys", "scores", "success"]
    (params,), (scores,) = recorder.of("keys"), recorder.of("scores")
    assert (params["protocol.name"], params["seed"]) == (plain.protocol, 0)
    assert scores["test_accuracy"] == plain.accuracy
    assert scores["test_accuracy_low"] == plain.accuracy_interval[0]
    assert scores["test_roc_auc"] == plain.roc_auc
    assert scores["significance_threshold"] == plain.chance_limit
    assert scores.get("permutation_p") == plain.permutation_p
    assert curves <= {name for row in recorder.of("curves") for name in row}
    assert not list(Path().iterdir())


def test_a_self_paced_run_logs_its_commands(self_paced):
    recorder, files = Recorder(), (self_paced.parent / f"{part}.vhdr" for part in ("train", "test"))
    results = bcinet.evaluate(*files, experiment="live", trainer={"logger": recorder})
    assert recorder.kinds == ["keys", "scores", "success"]
    assert recorder.of("scores")[0]["test_hits"] == results.commands.hits


def test_a_logger_does_not_change_how_init_goes_on(self_paced):
    keys = {"init": str(self_paced), "trainer.logger": "csv"}
    assert with_implied_keys(compose(keys)).update == "head"


class Stop(Callback):
    def on_train_epoch_end(self, trainer, module):
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"head": "lda", "band": "8-100"}, InputError),
        ({"head": "knn", "finetune": True}, InputError),
        (NETWORK | {"callbacks": [Stop()]}, KeyboardInterrupt),
    ],
)
def test_a_run_that_fails_says_so(keys, error):
    recorder = Recorder()
    with pytest.raises(error):
        bcinet.evaluate(TRAIN, TEST, trainer={"logger": recorder}, **keys)
    assert recorder.kinds == ["keys", "failed"]


def test_a_logger_that_fails_at_the_end_costs_no_result():
    class Down(Recorder):
        def log_metrics(self, metrics, step=None):
            raise ConnectionError("no server")

    with pytest.warns(UserWarning, match="not logged.*no server"):
        results = bcinet.evaluate(TRAIN, TEST, trainer={"logger": Down()}, epochs=1)
    assert results.n_test == len(TEST)


@pytest.mark.parametrize("logger", ["excel", 3, {"save_dir": "logs"}])
def test_what_is_no_logger_is_refused(logger):
    with pytest.raises(InputError, match=r"trainer\.logger.*csv"):
        bcinet.evaluate(TRAIN, TEST, head="lda", trainer={"logger": logger})


def test_csv_has_a_folder_for_the_run_beside_its_fits():
    trainer = {"logger": "csv", "default_root_dir": "out"}
    results = bcinet.evaluate(TRAIN, epochs=3, trainer=trainer, protocol={"folds": 2})
    logs = Path("out/logs")
    assert {path.name for path in logs.iterdir()} == {"run", "final", "fold_0", "fold_1"}
    assert yaml.safe_load((logs / "run/hparams.yaml").read_text())["epochs"] == 3
    (scores,) = signals.rows(logs / "run/metrics.csv")
    assert float(scores["test_kappa"]) == results.kappa
    assert len(signals.rows(logs / "fold_1/metrics.csv")) == 3


@pytest.fixture
def tracking(monkeypatch, tmp_path):
    """The address of MLflow's store in a local folder, and a function that reads its runs."""
    for name in ("MLFLOW_DISABLE_TELEMETRY", "DO_NOT_TRACK", "MLFLOW_ALLOW_FILE_STORE"):
        monkeypatch.setenv(name, "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := (tmp_path / "mlruns").as_uri())
    client = pytest.importorskip("mlflow").MlflowClient(uri)
    return uri, lambda: client.search_runs([client.get_experiment_by_name("eeg").experiment_id])


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_mlflow_gets_a_run_for_each_job_of_a_sweep(tracking, workers):
    uri, runs = tracking
    logger = MLFlowLogger("eeg", tracking_uri=uri)
    if workers > 1:
        target = "lightning.pytorch.loggers.MLFlowLogger"
        logger = {"_target_": target, "experiment_name": "eeg", "tracking_uri": uri}
    grid, keys = {"hidden": [2, 3], "band": ["8-30", "8-100"]}, {"features": "csp", "epochs": 2}
    table = bcinet.sweep(
        grid, TRAIN, TEST, workers=workers, trainer={"logger": logger}, **keys
    ).table
    logged = [
        (
            int(run.data.params["hidden"]),
            run.data.params["band"],
            run.info.status,
            run.data.metrics.get("test_accuracy"),
        )
        for run in runs()
    ]
    assert sorted(logged) == sorted(
        (job.hidden, job.band, *(("FAILED", None) if job.error else ("FINISHED", job.accuracy)))
        for job in table.itertuples()
    )
    assert table.error.notna().sum() == 2


def test_mlflow_keeps_a_finished_run_from_a_second_use_of_its_logger(tracking):
    uri, runs = tracking
    trainer = {"logger": MLFlowLogger("eeg", tracking_uri=uri)}
    results = bcinet.evaluate(TRAIN, TEST, trainer=trainer, **NETWORK)
    with pytest.raises(InputError, match="a new logger"):
        bcinet.evaluate(TRAIN, TEST, trainer=trainer, head="lda")
    (run,) = runs()
    assert (run.info.status, run.data.params["model.name"]) == ("FINISHED", "shallow")
    assert run.data.metrics["test_kappa"] == results.kappa
    assert "train_acc" in run.data.metrics
