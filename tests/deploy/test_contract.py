"""Every choice, and every pair of choices that can meet, trains, exports and stays on its device.

The choices come from the config groups, so new ones join by themselves.
"""

import copy
import functools
import io
from itertools import combinations, cycle

import numpy as np
import pytest
import torch

from bcinet import InputError, layers
from bcinet.config import compose
from bcinet.deploy import export
from bcinet.pipeline import checks
from tests.conftest import ROOT
from tests.support import signals


def choices(group):
    return sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))


FEATURES = [feature for feature in choices("feature") if feature != "auto"]
CHOICES = {
    **{group: choices(group) for group in ("head", "filter", "preprocess", "optimizer")},
    "region": ["all", "motor"],
    "finetune": [False, True],
    "adapt": [False, "auto", True],
}
QUICK = {"epochs": 2, "optimizer.population": 6, "window": "0.5-2", "preprocess.restarts": 1}
DEFAULT = compose()
TRAIN, TEST = signals.trials(count=30, classes=3, channels=4), signals.trials(1, 9, 3, 4)


def allowed(keys):
    try:
        checks.check(DEFAULT.with_keys(keys))
    except InputError:
        return False
    return True


def items_of(case):
    features = {("features", feature) for feature in case.get("features", ())}
    return features | {(key, value) for key, value in case.items() if key != "features"}


def with_item(case, key, value):
    return case | {key: [*case.get(key, ()), value] if key == "features" else value}


def covering_cases():
    """Few full choices, of up to three features each, that between them hold every allowed pair."""
    options = CHOICES | {"features": FEATURES}
    items = [(key, value) for key, values in options.items() for value in values]
    missing = [(a, b) for a, b in combinations(items, 2) if a[0] != b[0]]

    def covered(case):
        held = items_of(case)
        return [pair for pair in missing if held.issuperset(pair)]

    while missing:
        first, second = missing.pop(0)
        if not allowed(case := with_item(with_item({}, *first), *second)):
            continue
        for key in (*(key for key in options if key not in case), "features", "features"):
            unused = (value for value in options[key] if (key, value) not in items_of(case))
            wider = sorted(
                (with_item(case, key, v) for v in unused), key=lambda c: -len(covered(c))
            )
            if key not in case:
                case = next(filter(allowed, wider))
            elif len(covered(wider[0])) > len(covered(case)) and allowed(wider[0]):
                case = wider[0]
        done = set(covered(case))
        missing = [pair for pair in missing if pair not in done]
        yield case


SINGLES = [
    {key: value}
    for key, values in ({"features": FEATURES} | CHOICES).items()
    for value in values
    if value not in (False, "auto", "none", "all")
]
SINGLES += [{"head": "svm", "head.kernel": kernel} for kernel in ("poly", "rbf", "sigmoid")]
SINGLES += [{"features": ["csp", "hjorth"], "select.keep": 5, "csp.segments": 2, "calibrate": True}]
SINGLES += [{"filter": "none"}, {"model": "eegnet"}, {"model": "shallow", "preprocess": "ssa"}]
SINGLES += [{"experiment": "best", "adapt": True}]


# Each feature, head and filter once. These two exporters take seconds even for a tiny decoder, so
# the cases share an export, as the members of an ensemble.
COUNT = max(len(CHOICES["head"]), len(CHOICES["filter"]))
SPREAD = [
    {"features": FEATURES[index::COUNT], "head": head, "filter": kind}
    for index, head, kind in zip(range(COUNT), cycle(CHOICES["head"]), cycle(CHOICES["filter"]))
]
SPREAD += [{"features": ["auto"]}, {"model": "eegnet"}, {"model": "shallow"}]
PT2 = [*SPREAD, {"preprocess": "ssa", "head": "svm", "head.kernel": "rbf"}]
PT2 += [{"features": ["csp", "hjorth"], "select.keep": 5, "csp.segments": 2, "region": "motor"}]
PT2 += [{"head": "svm", "head.kernel": "poly"}]


def name(keys):
    return "-".join(f"{key}={value}" for key, value in keys.items())


def exported(keys, formats):
    """The files, the test trials, and what a plain call and `step` must give for those."""
    fitted = signals.fit(TRAIN, **QUICK | keys)
    if "ensemble" in keys:
        assert len(fitted.decoder.members) == len(keys["ensemble"])
        # A certain answer would hide a member's error.
        assert fitted.probabilities(TEST).max(1).min() < 0.9
    files, errors = export.try_exports(fitted, TRAIN, {}, formats)
    assert not errors, keys
    span = fitted.span
    x = torch.from_numpy(TEST.x[..., span.start : span.stop].copy())
    called = fitted.probabilities(TEST, adapt=keys.get("adapt") is True)
    return files, x, called, fitted.probabilities(TEST)


def check(decoder, x, expected, keys=None):
    assert np.isfinite(expected).all(), keys
    for count in (9, 1):
        np.testing.assert_allclose(
            np.asarray(decoder(x[:count])), expected[:count], atol=1e-4, err_msg=str(keys)
        )


@pytest.mark.slow
def test_torchscript_equals_what_was_scored_for_every_pair_of_choices():
    cases = list(covering_cases())
    assert len(cases) >= 30
    for keys in cases:
        files, x, called, stepped = exported(keys, ["torchscript"])
        with torch.jit.optimized_execution(False):
            check(decoder := torch.jit.load(io.BytesIO(files["decoder.pt"])), x, called, keys)
            if keys["adapt"]:
                np.testing.assert_allclose(
                    decoder.step(x)[0], stepped, atol=1e-4, err_msg=name(keys)
                )


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"ensemble": PT2}, {"head": "lda", "adapt": True}])
def test_pt2_equals_what_was_scored(keys):
    files, x, expected, _ = exported(keys, ["pt2"])
    check(torch.export.load(io.BytesIO(files["decoder.pt2"])).module(), x, expected)


def within_onnx(keys):
    """Whatever ONNX cannot hold gives way to the default."""
    held = [
        item for item in sorted(items_of(keys)) if allowed(with_item({"export": "onnx"}, *item))
    ]
    return functools.reduce(lambda case, item: with_item(case, *item), held, {})


@pytest.mark.slow
def test_onnx_equals_what_was_scored():
    import onnxruntime

    files, x, expected, _ = exported({"ensemble": list(map(within_onnx, SPREAD))}, ["onnx"])
    session = onnxruntime.InferenceSession(
        files["decoder.onnx"], providers=["CPUExecutionProvider"]
    )
    check(lambda trials: session.run(None, {"x": trials.numpy()})[0], x, expected)


@functools.cache
def single(index):
    return signals.fit(TRAIN, **QUICK | SINGLES[index])


def test_every_public_layer_is_in_some_case():
    seen = {
        type(layer).__name__
        for index in range(len(SINGLES))
        for layer in single(index).decoder.modules()
    }
    assert set(layers.__all__) <= seen


class OnlyOn(torch.overrides.TorchFunctionMode):
    """Fails on any tensor, made or passed, that is on another device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for value in torch.utils._pytree.tree_leaves((args, kwargs, result)):
            assert not isinstance(value, torch.Tensor) or value.is_meta, function
        return result


@pytest.mark.parametrize("index", range(len(SINGLES)), ids=lambda index: name(SINGLES[index]))
def test_forward_makes_no_stray_cpu_tensor(index, monkeypatch):
    decoder = copy.deepcopy(single(index).decoder).to("meta")
    # Meta tensors have no values, so the repair must take the way that does not branch on them.
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    x = torch.empty(5, 4, decoder.n_times, device="meta")
    with OnlyOn():
        assert decoder(x).shape == (5, 3)


def test_the_device_check_catches_a_stray_tensor():
    x = torch.empty(3, device="meta")
    with pytest.raises(AssertionError), OnlyOn():
        x[torch.arange(2)]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("keys", SINGLES, ids=name)
def test_a_decoder_trained_on_cuda_exports_to_the_cpu(keys):
    files, x, expected, _ = exported(keys | {"device": "cuda"}, ["torchscript"])
    np.testing.assert_allclose(
        torch.jit.load(io.BytesIO(files["decoder.pt"]))(x), expected, atol=1e-3
    )
