"""Every numeric key has a limit, which the docs state, and at which it still works."""

import errno
import re

import numpy as np
import pytest
import torch
from scipy import signal

from bcinet import BCINetClassifier, layers, terminal, values
from bcinet.config import compose, limits
from bcinet.config.catalog import PARTS, Catalog
from bcinet.errors import InputError
from bcinet.io.options import DatasetOptions
from bcinet.pipeline.checks import check
from bcinet.pipeline.search_space import search_space
from tests.conftest import ROOT
from tests.support import signals

TRIALS = signals.trials(count=24, channels=3)
# Keys that hold no number, or take any.
UNLIMITED = re.compile(
    r".*\.(name|_target_)|data_dir|subject|init|preset|device|head\.c|dataset\.reject_above"
    r"|optimizer\.(logger|module)|trainer\.(logger|profiler|default_root_dir|model_registry)"
    r"|trainer\.(enable_.*|sync_batchnorm|detect_anomaly|deterministic|benchmark|barebones)"
    r"|trainer\.(inference_mode|use_distributed_sampler)|search\.stages|transfer\.files"
)
# The choices under which a key is read.
READ_BY = {
    "filter.": {"filter": "elliptic"},
    "preprocess.": {"preprocess": "ssa"},
    "tangent.": {"features": "tangent"},
    "time_domain.": {"features": "time_domain"},
    "wavelet.": {"features": "wavelet"},
    "wavelet_rms.": {"features": "wavelet_rms"},
    "protocol.": {"protocol": "cv"},
    "callbacks.": {"callbacks": "checkpoint"},
}


def choices_for(key):
    catalog, (group, _, option) = Catalog(), key.partition(".")
    found = dict(READ_BY.get(f"{group}.", {}))
    if group in PARTS and not found:
        owners = [name for name in catalog.paths(group) if option in catalog.node(group, name)]
        found = {group: owners[0]} if owners else {}
    return {"filter": "causal"} if key == "filter.lead" else found


def typed(key, number):
    return {key: [0.5, number] if key in ("band", "window") else number}


@pytest.mark.slow
def test_no_key_takes_a_huge_number():
    catalog, texts = Catalog(), values.parsers(DatasetOptions)
    accepted = []
    for key in catalog.all_keys():
        parser = texts.get(key.removeprefix("dataset."))
        if UNLIMITED.fullmatch(key) or isinstance(catalog.schema.get(key), dict):
            continue
        try:
            if parser and "'1e+30'" in repr(parser(key, 1e30)):
                continue
            check(compose(choices_for(key) | {key: 1e30}))
            accepted.append(key)
        except InputError:
            pass
    assert not accepted


@pytest.mark.parametrize("key", [key for key in limits.MOST if key != "weight"])
def test_a_limit_is_the_last_value_that_a_key_takes(key):
    most, keys = limits.MOST[key], choices_for(key)
    assert key in Catalog().all_keys() or key.startswith("callbacks.")
    compose(keys | typed(key, most))
    with pytest.raises(InputError, match=rf"^{key}\b.* Give {most:,} or less"):
        compose(keys | typed(key, 2 * most))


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
        ({"filter": "butterworth", "filter.order": "1e3"}, "filter.order=1000"),
        ({"features": {"_target_": layers.TimeDomain, "order": 1000}}, "features.order=1000"),
        ({"model": "eegnet", "model.prefers.epochs": 10**9}, "epochs=1000000000"),
        ({"model": "eegnet", "model.prefers.rate": 1e-9}, "model.prefers.rate=1e-09"),
        ({"ensemble": [{"epochs": 10**9}]}, "epochs=1000000000"),
        ({"ensemble": [{"weight": 1e300}]}, "ensemble's weight=1e+300"),
        ({"ensemble": [{"weight": 1e-300}]}, "ensemble's weight=1e-300"),
        ({"search.epochs": [5, 10**9]}, "search.epochs holds 1000000000"),
        ({"search.hidden": "100001-100002"}, "search.hidden holds 100001"),
        ({"search.hidden": f"1-{10**30}"}, "at most 100000 values"),
        ({"search.hidden": "1-4000", "search.epochs": "1-4000"}, "16,000,000 cells"),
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
        ("augment=1000000", "augment=1000000"),
        ("preprocess.restarts=100000000", "preprocess.restarts=100000000"),
        ("epochs=1000000000", "epochs=1000000000"),
        ("dataset.resample=10000000", "dataset.resample=10000000"),
        ("tangent.delays=100000", "tangent.delays=100000"),
        ("filter.order=1000", "filter.order=1000"),
        ("-m seed=range(1000000000)", "over seed gives 1,000,000,000 jobs"),
        ("-m seed=range(1000) optimizer.lr=range(0.001,1,0.001)", "999,000 jobs"),
        ("-m seed=range(0,5,0)", "never ends"),
    ],
)
def test_so_does_the_command(command, keys, words):
    command("train", *keys.split(), "dataset.train=absent.edf", "download=false").refused(words)


def test_a_class_of_ones_own_may_mean_something_else_by_a_name():
    spec = compose({"model._target_": "lab.Network", "model.kernel": 5000})
    assert spec.parts["model"].arguments["kernel"] == 5000


def test_the_largest_preset_is_far_within_the_limits():
    keys = {"search": "paper", "search.stages": [["window", "band", "hidden", "epochs"]]}
    assert len(search_space(compose(keys)).stages) == 1


@pytest.mark.parametrize(
    ("key", "more"),
    [
        ("hidden", {"head": "mlp", "epochs": 1}),
        ("time_domain.order", {}),
        ("wavelet.level", {}),
        ("filter.order", {}),
        ("head.degree", {"head.kernel": "poly"}),
        ("csp.pairs", {}),
        ("select.keep", {}),
        ("adapt_memory", {"adapt": True}),
        ("optimizer.batch_size", {"head": "mlp", "epochs": 1}),
        ("optimizer.lr", {"head": "mlp", "epochs": 1}),
        ("seed", {"search.band": ["8-12", "8-30"]}),
    ],
)
def test_a_key_works_at_its_limit(key, more):
    keys = {"head": "lda"} | choices_for(key) | more | {key: limits.MOST[key]}
    assert np.isfinite(signals.outcome(keys, TRIALS, TRIALS).probabilities).all()


@pytest.mark.parametrize("kind", ["butterworth", "elliptic"])
@pytest.mark.parametrize(
    ("sfreq", "band", "stopped"), [(128, (8, 32), 40), (100, (8, 49.99), 4), (5000, (8, 12), 20)]
)
def test_a_filter_of_the_highest_order_passes_its_band_alone(kind, sfreq, band, stopped):
    taps = layers.IIRFilter([band], sfreq, kind, limits.MOST["filter.order"]).taps[0]
    inside, outside = np.abs(signal.freqz(taps, worN=[np.mean(band), stopped], fs=sfreq)[1])
    assert 0.85 < inside < 1.1 and outside < 0.03


def test_the_page_states_the_limits():
    section = (ROOT / "docs/keys.md").read_text("utf-8").split("## Limits")[1].split("\n## ")[0]
    tables = [
        [(row, number.replace(",", "")) for number, row in re.findall(r"\| (\d\S*) \| (.*) \|", t)]
        for t in section.split("|---|---|")[1:]
    ]
    most, least = (
        {key: float(number) for row, number in table for key in re.findall("`(.*?)`", row)}
        for table in tables[:2]
    )
    assert most == {key: float(limit) for key, limit in limits.MOST.items()}
    assert least == limits.LEAST
    counts = {f"the {things} of `{key}`": n for key, (n, things) in limits.LONGEST.items()} | {
        "the weights between those layers": limits.MOST_WEIGHTS,
        "the values of one range in a search, such as `1-60`": values.LONGEST_RANGE,
        "the cells of one stage of a search": limits.MOST_CELLS,
        "the jobs of a sweep": limits.MOST_JOBS,
    }
    assert {row: int(number) for row, number in tables[2]} == counts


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
    with pytest.raises(SystemExit, match="1"), terminal.command():
        work()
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
