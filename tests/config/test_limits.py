"""Every numeric key has a limit, which its refusal states, and at which it still works."""

import errno
import re

import numpy as np
import pytest
import torch
from scipy import signal

from bcinet import BCINetClassifier, layers, terminal
from bcinet.config import PARTS, compose
from bcinet.config.catalog import open_catalog
from bcinet.errors import InputError
from bcinet.pipeline.checks import check
from bcinet.pipeline.search_space import search_space
from tests.support import signals

TRIALS = signals.trials(count=24, channels=3)
CATALOG, DEFAULT = open_catalog(), compose()
KEYS_BY_LIMIT = {
    20: "wavelet.level wavelet_rms.level",
    50: "time_domain.order",
    100: "filter.order tangent.delays head.degree",
    256: "trainer.devices model.depth",
    1000: "augment preprocess.restarts csp.segments optimizer.lr optimizer.mutation_scale",
    1024: "workers",
    3600: "window dataset.tmin dataset.step model.kernel model.pool model.stride "
    "model.separable_kernel model.separable_pool",
    4096: "model.temporal_filters model.spatial_filters model.separable_filters",
    10_000: "preprocess.n_stationary search.population",
    20_000: "dataset.resample",
    50_000: "band dataset.notch",
    100_000: "hidden head.k optimizer.population optimizer.elite search.generations dataset.sfreq",
    10**6: "epochs trainer.max_epochs trainer.min_epochs protocol.folds search.folds permutations "
    "preprocess.trials_per_epoch head.gamma head.coef0 head.penalty optimizer.weight_decay",
    2**64 - 1: "seed",
}
MOST = {key: limit for limit, keys in KEYS_BY_LIMIT.items() for key in keys.split()}
LEAST = {"band": 1e-6, "dataset.step": 0.01, "dataset.sfreq": 1, "dataset.resample": 1}
# Keys that hold text or no number, and those that work with any.
UNLIMITED = re.compile(
    r".*\.(name|_target_)|data_dir|subject|init|preset|device|optimizer\.(logger|module)"
    r"|dataset\.((train|test)(_cues)?|days|events|signal|label|unit|moabb|classes|channels)"
    r"|dataset\.(bads|reference|reject_above)|search\.stages|transfer\.files|head\.c|adapt_memory"
    r"|freeze"
)
# The choices under which a key is read, where its group's files do not tell.
READ_BY = {
    "filter.lead": {"filter": "causal"},
    "head.degree": {"head": "svm", "head.kernel": "poly"},
    "head.coef0": {"head": "svm", "head.kernel": "poly"},
    "head.nu": {"head": "svm", "head.variant": "nu"},
}


def choices_for(key):
    group, _, option = key.partition(".")
    if group in CATALOG.feature_sections:
        return {"features": group}
    names = CATALOG.paths(group) if group in PARTS else ()
    owners = [{group: name} for name in names if option in CATALOG.node(group, name)]
    return READ_BY.get(key) or next(iter(owners), {})


def checked(key, number):
    value = sorted([0.5, number]) if key in ("band", "window") else number
    check(DEFAULT.with_keys(choices_for(key) | {key: value}))


def is_accepted(key, number):
    try:
        checked(key, number)
    except InputError:
        return False
    return True


def test_no_key_takes_a_huge_number():
    keys = [key for key in CATALOG.all_keys() if not isinstance(CATALOG.schema.get(key), dict)]
    assert len(keys) > 130
    assert not [key for key in keys if not UNLIMITED.fullmatch(key) and is_accepted(key, 1e30)]


@pytest.mark.parametrize("key", MOST)
def test_a_value_past_its_limit_is_refused(key):
    with pytest.raises(InputError, match=rf"^{key}\b.* Give {MOST[key]:,} or less"):
        checked(key, MOST[key] + 1)


@pytest.mark.parametrize("key", LEAST)
def test_so_is_one_below_its_least(key):
    checked(key, LEAST[key])
    with pytest.raises(InputError, match=rf"^{key}\b.* Give {LEAST[key]:g} or more"):
        checked(key, LEAST[key] / 2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"hidden": [5, 10**7]}, "hidden holds 10000000"),
        ({"hidden": [20_000, 20_000]}, "hidden gives 400,000,000 weights"),
        ({"hidden": [2] * 101}, "hidden gives 101 layers"),
        ({"hidden": 10**400}, "hidden=1000"),
        ({"head.hidden": 10**7}, "head.hidden=10000000"),
        ({"band": [[1, 2]] * 1001}, "band gives 1,001 bands"),
        ({"band": [1e-9, 30]}, "band holds 1e-09"),
        ({"window": [-1e9, 1]}, "Give -3,600 or more"),
        ({"dataset.resample": 0.001}, "dataset.resample=0.001"),
        ({"filter": "butterworth", "filter.order": "1e3"}, "filter.order=1"),
        ({"features": {"_target_": layers.TimeDomain, "order": 1000}}, "features.order=1000"),
        ({"model": "eegnet", "model.spatial_max_norm": 1e-9}, "model.spatial_max_norm=1e-09"),
        ({"model": "eegnet", "model.prefers.epochs": 10**9}, "epochs=1000000000"),
        ({"model": "eegnet", "model.prefers.rate": 1e-9}, "model.prefers.rate=1e-09"),
        ({"ensemble": [{}] * 1001}, "ensemble gives 1,001 members, and the limit is 1,000"),
        ({"ensemble": [{"epochs": 10**9}]}, "epochs=1000000000"),
        ({"ensemble": [{"weight": 1e300}]}, "ensemble's weight=1e+300"),
        ({"ensemble": [{"weight": 1e-300}]}, "ensemble's weight=1e-300"),
        ({"search.epochs": [5, 10**9]}, "search.epochs holds 1000000000"),
        ({"search.hidden": "100001-100002"}, "search.hidden holds 100001"),
        ({"search.hidden": f"1-{10**30}"}, "at most 100000 values"),
        ({"search.other": {"augment": [1, 10**6]}}, "augment=1000000"),
        ({"trainer.max_time": {"days": 1e30}}, "Check the trainer"),
    ],
)
def test_the_estimator_refuses_before_it_reads_a_trial(keys, words):
    with pytest.raises(InputError, match=re.escape(words)):
        BCINetClassifier(options=keys).fit(None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("hidden=10000000", "hidden=10000000 is past its limit. Give 100,000 or less."),
        ("preprocess=ssa preprocess.restarts=100000000", "preprocess.restarts=100000000"),
        ("-m seed=range(1000000000)", "over seed gives 1,000,000,000 jobs"),
        (
            "-m seed=range(1000) optimizer.lr=range(0.001,1,0.001)",
            "999,000 jobs, and the limit is 100,000",
        ),
        ("-m seed=range(0,5,0)", "never ends"),
    ],
)
def test_so_does_the_command(command, keys, words):
    command("train", *keys.split(), "dataset.train=absent.edf", "download=false").refused(words)


def test_a_class_of_ones_own_may_mean_something_else_by_a_name():
    spec = compose({"model._target_": "lab.Network", "model.kernel": 5000})
    assert spec.parts["model"].arguments["kernel"] == 5000


def test_a_search_has_a_limit_that_its_largest_preset_is_far_within():
    with pytest.raises(InputError, match="16,000,000 cells, and the limit is 10,000,000"):
        search_space(compose({"search.hidden": "1-4000", "search.epochs": "1-4000"}))
    keys = {"search": "paper", "search.stages": [["window", "band", "hidden", "epochs"]]}
    assert len(search_space(compose(keys)).stages) == 1


@pytest.mark.parametrize(
    ("key", "value", "more"),
    [
        ("hidden", 100_000, {"head": "mlp", "epochs": 1}),
        ("time_domain.order", 50, {}),
        ("wavelet.level", 20, {}),
        ("filter.order", 100, {"filter": "elliptic"}),
        ("head.degree", 100, {}),
        ("optimizer.lr", 1000, {"head": "mlp", "epochs": 1}),
        ("seed", 2**64 - 1, {"search.band": ["8-12", "8-30"]}),
        # People give these a huge number for "all" or "never".
        ("csp.pairs", 2**63 - 1, {}),
        ("select.keep", 2**63 - 1, {}),
        ("search.memory_mb", 2**63 - 1, {"search.band": ["8-12", "8-30"]}),
        ("protocol.train_trials", 2**63 - 1, {}),
        ("optimizer.batch_size", 2**63 - 1, {"head": "mlp", "epochs": 1}),
        ("optimizer.patience", 2**63 - 1, {"head": "mlp", "epochs": 1}),
        ("adapt_memory", 1e300, {"adapt": True}),
    ],
)
def test_a_key_works_at_its_limit(key, value, more):
    keys = {"head": "lda"} | choices_for(key) | more | {key: value}
    assert np.isfinite(signals.outcome(keys, TRIALS, TRIALS).probabilities).all()


@pytest.mark.parametrize("kind", ["butterworth", "elliptic"])
@pytest.mark.parametrize(
    ("sfreq", "band", "stopped"), [(128, (8, 32), 40), (100, (8, 49.99), 4), (5000, (8, 12), 20)]
)
def test_a_filter_of_the_highest_order_passes_its_band_alone(kind, sfreq, band, stopped):
    taps = layers.IIRFilter([band], sfreq, kind, 100).taps[0]
    inside, outside = np.abs(signal.freqz(taps, worN=[np.mean(band), stopped], fs=sfreq)[1])
    assert 0.85 < inside < 1.1
    assert outside < 0.03


def too_much():
    torch.empty(2**60, dtype=torch.uint8)


def fail_with(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (too_much, "Out of memory. Lower"),
        (lambda: np.empty(2**60, np.uint8), "Out of memory. Lower"),
        (lambda: torch.empty(2**40, 2**40), "Out of memory. Lower"),
        (fail_with(OSError(errno.ENOMEM, "Cannot allocate memory")), "Out of memory. Lower"),
        (fail_with(torch.OutOfMemoryError("CUDA out of memory.")), "Out of memory on the GPU"),
    ],
)
def test_a_failed_allocation_ends_a_command_in_one_message(capsys, work, words):
    with pytest.raises(SystemExit) as end, terminal.command():
        work()
    assert end.value.code == 1
    assert capsys.readouterr().err.startswith(f"Error: {words}")


def test_other_faults_keep_their_traceback():
    with pytest.raises(RuntimeError, match="shapes"), terminal.command():
        torch.ones(2, 3) @ torch.ones(2, 3)


class Greedy(torch.nn.Module):
    def forward(self, x):
        return too_much()


@pytest.mark.slow
def test_a_users_layer_that_runs_out_of_memory_is_not_blamed_for_its_shapes(command, small):
    keys = (*small, f"features={__name__}.Greedy", "download=false")
    command("train", *keys).refused("Out of memory")
