import math

import numpy as np
import pytest
import torch
from torch import nn

from bcinet import InputError, layers, models
from bcinet.evaluation.protocols import CrossValidation
from bcinet.layers.selection import Pool

HEAD = {"n_features": 4, "n_classes": 2}
BAND = {"bands": [(8, 30)], "sfreq": 128}
BAD_HEAD = {"n_features": [-1, 2.5], "n_classes": [0, "two"]}
BAD_SOLVED = BAD_HEAD | {"balance": [2.5]}
BAD_BAND = {"bands": [[], "8-30", [8, 12, 30]], "sfreq": [0, None], "notch": [-50, "mains"]}
SPECTRAL = BAND | {"n_times": 256}
BAD_SPECTRAL = {"bands": BAD_BAND["bands"], "sfreq": [0, None], "n_times": [0, 2.5]}
BAD_WAVELET = {"wavelet": ["db0", "morl", "", None], "level": [0]}
# For each layer, arguments that work and values that must be refused.
CASES = {
    "MLP": (
        HEAD,
        BAD_HEAD
        | {"hidden": [0, [4, 2.5], "wide", None], "activation": ["swish", None], "seed": [0.5]},
    ),
    "RBF": (HEAD, BAD_HEAD | {"hidden": [0, [], [4, 4]], "seed": ["x"]}),
    "LDA": (HEAD, BAD_SOLVED | {"shrinkage": [-0.1, 1.1, "lw", math.nan]}),
    "Ridge": (HEAD, BAD_SOLVED | {"penalty": [0, -1, "high"]}),
    "KNN": (HEAD, BAD_SOLVED | {"k": [0, 2.5, True, [1, 2]]}),
    "SVM": (
        HEAD,
        BAD_SOLVED
        | {"variant": ["mu"], "kernel": ["gaussian"], "c": [0, None], "nu": [0, 1.5]}
        | {"gamma": [-1, "scale"], "degree": [0, 1.5], "coef0": [math.inf]},
    ),
    "CSP": (
        {"n_channels": 4, "n_classes": 2},
        {"n_channels": [0], "n_classes": [1], "n_bands": [0], "pairs": [0, 1.5]}
        | {"shrinkage": [2], "segments": [0]},
    ),
    "CrossSpectra": (SPECTRAL, BAD_SPECTRAL),
    "LearnableCSP": (
        SPECTRAL | {"n_channels": 4, "n_classes": 2},
        BAD_SPECTRAL
        | {"n_channels": [0], "n_classes": [1], "bank": [0, 1.5], "filters": [0, None]}
        | {"windows": [0, 99], "shrinkage": [2]},
    ),
    "Tangent": (
        {"n_channels": 4},
        {"n_channels": [0], "n_bands": [0], "shrinkage": [-1, 2], "delays": [0]},
    ),
    "Covariance": ({"delays": 2}, {"delays": [0], "lag": [0], "segments": [0]}),
    "DFTFilter": (BAND, BAD_BAND),
    "FIRFilter": (BAND, BAD_BAND | {"margin": [0, -1]}),
    "CausalFilter": (BAND, BAD_BAND | {"order": [0, 2.5], "lead": [0, 60]}),
    "SincFilter": (BAND, BAD_BAND | {"margin": [0]}),
    "IIRFilter": (BAND, BAD_BAND | {"kind": ["bessel"], "order": [0, 2.5], "margin": [-1]}),
    "SSA": ({}, {"n_stationary": [-1], "trials_per_epoch": [1.5], "restarts": [0], "seed": [0.5]}),
    "Select": ({"keep": 2}, {"keep": [-1, 1.5], "criterion": ["anova"]}),
    "Normalize": ({"n_features": 4}, {"n_features": [-1], "mode": ["center"]}),
    "Recentre": ({"n_features": 4}, {"n_features": [-1], "memory": [0, 0.5]}),
    "WaveletEnergy": ({}, BAD_WAVELET | {"scale": ["volts"], "input_scale": [0]}),
    "WaveletRMS": ({}, BAD_WAVELET),
    "AveragePower": ({"sfreq": 128}, {"sfreq": [0]}),
    "RelativePower": ({"sfreq": 128}, {"sfreq": [-1]}),
    "Barlow": ({"sfreq": 128}, {"sfreq": [0]}),
    "TimeDomain": ({}, {"order": [-1]}),
    "MorletSpectrum": (
        {"sfreq": 128, "n_times": 64, "n_channels": 2},
        {"sfreq": ["fast"], "n_times": [0], "n_channels": [0], "n_bands": [0]},
    ),
}


@pytest.mark.parametrize("name", layers.__all__)
def test_every_argument_is_checked_under_its_own_name(name):
    layer, (good, bad) = getattr(layers, name), CASES.get(name, ({}, {}))
    assert set(bad) == set(layer.__init__.__annotations__) - {"return"}
    layer(**good)
    for key, wrong in bad.items():
        for value in wrong:
            with pytest.raises(InputError, match=f"^{key}="):
                layer(**good | {key: value})


NETWORK = {"n_channels": 1, "n_classes": 2, "n_times": 64, "sfreq": 128}


def build(name, **arguments):
    if name == "CrossValidation":
        return CrossValidation(**arguments)
    if name in models.__all__:
        return getattr(models, name)(**NETWORK | arguments)
    return getattr(layers, name)(**CASES[name][0] | arguments)


@pytest.mark.parametrize(
    ("name", "key", "most"),
    [
        ("WaveletEnergy", "level", 20),
        ("WaveletRMS", "level", 20),
        ("TimeDomain", "order", 50),
        ("IIRFilter", "order", 100),
        ("CausalFilter", "order", 100),
        ("FIRFilter", "margin", 3600),
        ("SincFilter", "margin", 3600),
        ("Covariance", "delays", 100),
        ("Covariance", "segments", 1000),
        ("Tangent", "delays", 100),
        ("CSP", "segments", 1000),
        ("SSA", "restarts", 1000),
        ("SSA", "n_stationary", 10_000),
        ("SSA", "trials_per_epoch", 1_000_000),
        ("SSA", "seed", 18_446_744_073_709_551_615),
        ("MLP", "hidden", 100_000),
        ("RBF", "hidden", 100_000),
        ("KNN", "k", 100_000),
        ("Ridge", "penalty", 1_000_000),
        ("SVM", "degree", 100),
        ("SVM", "gamma", 1_000_000),
        ("SVM", "coef0", 1_000_000),
        ("EEGNet", "depth", 256),
        ("EEGNet", "separable_filters", 4096),
        ("ShallowConvNet", "temporal_filters", 4096),
        ("ShallowConvNet", "spatial_filters", 4096),
        ("CrossValidation", "folds", 1_000_000),
    ],
)
def test_a_limit_is_the_last_value_that_is_taken(name, key, most):
    build(name, **{key: most})
    with pytest.raises(InputError) as refusal:
        build(name, **{key: most + 1})
    assert str(refusal.value).startswith(f"{key}=")
    assert str(refusal.value).endswith(f" is past its limit. Give {most:,} or less.")


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("MLP", {"hidden": [2] * 101}, "hidden gives 101 layers, and the limit is 100."),
        ("MLP", {"hidden": [10_001, 10_000]}, "100,010,000 weights between its layers"),
        ("SVM", {"coef0": -2e6}, "Give -1,000,000 or more."),
        ("EEGNet", {"temporal_filters": 4097}, "Give 4,096 or less."),
        ("EEGNet", {"separable_pool": 3601}, "Give 3,600 or less."),
        ("ShallowConvNet", {"stride": 1e30}, "Give 3,600 or less."),
        ("EEGNet", {"spatial_max_norm": 1e-7}, "Give 1e-06 or more."),
        ("ShallowConvNet", {"filter_max_norm": 1e30}, "past its limit"),
    ],
)
def test_the_other_limits(name, arguments, words):
    with pytest.raises(InputError, match=words):
        build(name, **arguments)


@pytest.mark.parametrize(
    ("name", "key", "given", "stored"),
    [
        ("KNN", "k", 3.0, 3),
        ("KNN", "k", np.int64(3), 3),
        ("LDA", "n_classes", torch.tensor(3), 3),
        ("LDA", "shrinkage", "none", None),
        ("LDA", "shrinkage", np.float32(0.5), 0.5),
        ("MLP", "activation", "ReLU", "relu"),
        ("RBF", "seed", np.int64(7), 7),
        ("RBF", "seed", -1, -1),
        ("SVM", "kernel", np.str_("RBF"), "rbf"),
        ("SVM", "variant", "Nu", "nu"),
        ("SVM", "c", 2, 2.0),
        ("SVM", "c", math.inf, math.inf),
        ("SVM", "nu", None, None),
        ("SVM", "gamma", "1e-3", 0.001),
        ("SVM", "gamma", "none", 0.25),
        ("SVM", "gamma", 0, 0.25),
        ("CSP", "pairs", 9.0, 2),
        ("Tangent", "shrinkage", 0, 0.0),
        ("SSA", "n_stationary", "auto", None),
        ("SSA", "n_stationary", 0, None),
        ("SSA", "trials_per_epoch", "none", None),
        ("Select", "keep", 0, 0),
        ("Select", "criterion", "Fisher", "fisher"),
        ("Normalize", "mode", "Range", "range"),
        ("Recentre", "memory", math.inf, None),
        ("FIRFilter", "margin", 0.001, 2),
        ("FIRFilter", "margin", 20, 2560),
        ("DFTFilter", "notch", False, 0.0),
        ("DFTFilter", "sfreq", np.float32(128), 128.0),
        ("TimeDomain", "order", 0, 0),
    ],
)
def test_values_are_stored_as_plain_types(name, key, given, stored):
    layer = getattr(layers, name)(**CASES[name][0] | {key: given})
    value = getattr(layer, key, None)
    assert (value, type(value)) == (stored, type(stored))
    torch.jit.script(layer)


@pytest.mark.parametrize(
    ("hidden", "widths"),
    [
        (3.0, [3]),
        (np.int32(3), [3]),
        (np.array([3, 5]), [3, 5]),
        (torch.tensor([3, 5]), [3, 5]),
        ((np.int64(3), 5.0), [3, 5]),
        (range(3, 5), [3, 4]),
        ([], []),
    ],
)
def test_hidden_takes_numbers_and_sequences_of_any_kind(hidden, widths):
    assert [len(layer.bias) for layer in layers.MLP(4, 2, hidden).hidden] == widths


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "relu", "gelu", "elu"])
def test_each_activation_is_the_one_it_names(activation):
    mlp, x = layers.MLP(4, 2, activation=activation), torch.randn(5, 4)
    expected = mlp.output(getattr(nn.functional, activation)(mlp.hidden[0](x)))
    assert mlp(x).equal(expected)
    assert torch.jit.script(mlp)(x).equal(expected)


def test_names_of_filters_and_wavelets_ignore_case():
    loud = layers.IIRFilter(**BAND, kind="Elliptic", order=4.0, margin="none")
    assert loud.taps.equal(layers.IIRFilter(**BAND, kind="elliptic").taps)
    assert layers.WaveletRMS("DB4").low_pass.equal(layers.WaveletRMS().low_pass)


def test_a_pool_is_checked_like_a_constructor():
    x, y = torch.randn(10, 4), torch.arange(10) % 2
    assert len(layers.Select.fitted(x, y, [Pool(torch.arange(4), 2.0, "Fisher")]).indices) == 2
    with pytest.raises(InputError, match=r"^criterion=anova"):
        layers.Select.fitted(x, y, [Pool(torch.arange(4), 2, "anova")])
