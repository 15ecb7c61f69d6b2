import math

import numpy as np
import pytest
import torch
from torch import nn

from bcinet import InputError, layers
from bcinet.layers.selection import Pool

HEAD = {"n_features": 4, "n_classes": 2}
BAND = {"bands": [(8, 30)], "sfreq": 128}
BAD_HEAD = {"n_features": [-1, 2.5], "n_classes": [0, "two"]}
BAD_BAND = {"bands": [[], "8-30", [8, 12, 30]], "sfreq": [0, None], "notch": [-50, "mains"]}
BAD_WAVELET = {"wavelet": ["db0", "morl", "", None], "level": [0]}
# For each layer, arguments that work and values that must be refused.
CASES = {
    "MLP": (
        HEAD,
        BAD_HEAD
        | {"hidden": [0, [4, 2.5], "wide", None], "activation": ["swish", None], "seed": [0.5]},
    ),
    "RBF": (HEAD, BAD_HEAD | {"hidden": [0, [], [4, 4]], "seed": ["x"]}),
    "LDA": (HEAD, BAD_HEAD | {"shrinkage": [-0.1, 1.1, "lw", math.nan]}),
    "Ridge": (HEAD, BAD_HEAD | {"penalty": [0, -1, "high"]}),
    "KNN": (HEAD, BAD_HEAD | {"k": [0, 2.5, True, [1, 2]]}),
    "SVM": (
        HEAD,
        BAD_HEAD
        | {"variant": ["mu"], "kernel": ["gaussian"], "c": [0, None], "nu": [0, 1.5]}
        | {"gamma": [-1, "scale"], "degree": [0, 1.5], "coef0": [math.inf]},
    ),
    "CSP": (
        {"n_channels": 4, "n_classes": 2},
        {"n_channels": [0], "n_classes": [1], "n_bands": [0], "pairs": [0, 1.5]}
        | {"shrinkage": [2], "segments": [0]},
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
    found = getattr(layer, key, None)
    assert (found, type(found)) == (stored, type(stored))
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
    assert mlp(x).equal(expected) and torch.jit.script(mlp)(x).equal(expected)


def test_names_of_filters_and_wavelets_ignore_case():
    loud = layers.IIRFilter(**BAND, kind="Elliptic", order=4.0, margin="none")
    assert loud.taps.equal(layers.IIRFilter(**BAND, kind="elliptic").taps)
    assert layers.WaveletRMS("DB4").low_pass.equal(layers.WaveletRMS().low_pass)


def test_a_pool_is_checked_like_a_constructor():
    x, y = torch.randn(10, 4), torch.arange(10) % 2
    assert len(layers.Select.fitted(x, y, [Pool(torch.arange(4), 2.0, "Fisher")]).indices) == 2
    with pytest.raises(InputError, match=r"^criterion=anova"):
        layers.Select.fitted(x, y, [Pool(torch.arange(4), 2, "anova")])
