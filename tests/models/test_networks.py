import copy
import inspect
import io
import re

import pytest
import torch
from torch import nn
from torch.nn import functional

from bcinet.deploy.export import for_onnx
from bcinet.errors import InputError
from bcinet.models.convolution import limit_norm
from bcinet.models.eegnet import EEGNet
from bcinet.models.shallow import ShallowConvNet
from tests.support import signals

both = pytest.mark.parametrize("kind", [EEGNet, ShallowConvNet])
# EEGNet filters few channels in one way and many in another.
every_route = pytest.mark.parametrize(
    ("kind", "channels"), [(EEGNet, 3), (EEGNet, 12), (ShallowConvNet, 3)]
)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def used(network, x):
    """The network with weights beyond their limits and running statistics of its own."""
    with torch.no_grad():
        for weight in network.parameters():
            weight.add_(0.7 * torch.randn_like(weight))
        for _ in range(10):
            network(x)
    return network.eval()


def example(kind, channels):
    x = torch.randn(5, channels, 128)
    return used(kind(channels, 3, 128, 128), x), x


def load(layer, weight, max_norm=None, bias=None):
    weight = weight if max_norm is None else weight.renorm(2, 0, max_norm)
    layer.weight = nn.Parameter(weight.detach().reshape(layer.weight.shape))
    layer.bias = None if bias is None else nn.Parameter(bias.detach())
    return layer


def papers_eegnet(network, channels, times, classes):
    """Table 2 of Lawhern et al., EEGNet-8,2 at 128 Hz with the 32 taps of their motor data."""
    return nn.Sequential(
        nn.Unflatten(1, (1, channels)),
        nn.ZeroPad2d((15, 16, 0, 0)),
        load(nn.Conv2d(1, 8, (1, 32)), network.temporal),
        nn.BatchNorm2d(8),
        load(nn.Conv2d(8, 16, (channels, 1), groups=8), network.spatial, 1),
        copy.deepcopy(network.spatial_norm),
        nn.ELU(),
        nn.AvgPool2d((1, 4)),
        nn.ZeroPad2d((7, 8, 0, 0)),
        load(nn.Conv2d(16, 16, (1, 16), groups=16), network.depthwise),
        load(nn.Conv2d(16, 16, 1), network.pointwise),
        copy.deepcopy(network.separable_norm),
        nn.ELU(),
        nn.AvgPool2d((1, 8)),
        nn.Flatten(),
        load(nn.Linear(16 * (times // 32), classes), network.classifier, 0.25, network.bias),
    )


class LogPower(nn.Module):
    def forward(self, x):
        return functional.avg_pool2d(x**2, (1, 75), (1, 15)).log()


def papers_shallow(network, channels, times, classes):
    """Figure 2 of Schirrmeister et al., at 250 Hz."""
    inputs = 40 * ((times - 24 - 75) // 15 + 1)
    return nn.Sequential(
        nn.Unflatten(1, (1, channels)),
        load(nn.Conv2d(1, 40, (1, 25)), network.temporal, 2),
        load(nn.Conv2d(40, 40, (channels, 1)), network.spatial.transpose(1, 2), 2),
        copy.deepcopy(network.norm),
        LogPower(),
        nn.Flatten(),
        load(nn.Linear(inputs, classes), network.classifier, 0.5, network.bias),
    )


@pytest.mark.parametrize("channels", [1, 3, 22])
def test_eegnet_equals_the_papers_layers(channels):
    x = torch.randn(4, channels, 203, dtype=torch.float64)
    network = used(EEGNet(channels, 4, 203, 128, dropout=0).double(), x)
    literal = papers_eegnet(network, channels, 203, 4).double()
    torch.testing.assert_close(network(x), literal.eval()(x), atol=1e-4, rtol=0)

    # In training, whatever the omitted normalization does to a map is undone by the next one.
    nn.init.uniform_(literal[3].weight, 1, 3)
    nn.init.normal_(literal[3].bias)
    torch.testing.assert_close(network.train()(x), literal.train()(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("channels", [1, 3, 22])
def test_shallow_equals_the_papers_layers(channels):
    x = torch.randn(4, channels, 303, dtype=torch.float64)
    network = used(ShallowConvNet(channels, 4, 303, 250, dropout=0).double(), x)
    literal = papers_shallow(network, channels, 303, 4).double()
    torch.testing.assert_close(network(x), literal.eval()(x), atol=1e-5, rtol=0)

    # In training, the normalization removes the omitted bias.
    literal[1].bias = nn.Parameter(torch.randn(40, dtype=torch.float64))
    torch.testing.assert_close(network.train()(x), literal.train()(x), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("kind", "shape", "options", "published", "omitted"),
    [
        (EEGNet, (22, 4, 256), {}, 1716, 2 * 8),
        (EEGNet, (22, 4, 256), {"temporal_filters": 4}, 796, 2 * 4),
        (EEGNet, (64, 2, 128), {"kernel": 0.5}, 2258, 2 * 8),
        (ShallowConvNet, (22, 4, 256), {"pool": 35 / 128, "stride": 7 / 128}, 40644, 40),
    ],
)
def test_parameter_counts_are_those_of_lawhern_et_al(kind, shape, options, published, omitted):
    network = kind(*shape, 128, **options)
    assert sum(weight.numel() for weight in network.parameters()) == published - omitted


def test_only_units_beyond_the_limit_are_scaled():
    weight = torch.tensor([[3.0, 4.0], [0.3, 0.4], [0.0, 0.0]], requires_grad=True)
    limited = limit_norm(weight, 2.0)
    torch.testing.assert_close(limited, torch.tensor([[1.2, 1.6], [0.3, 0.4], [0.0, 0.0]]))
    assert torch.autograd.grad(limited.sum(), weight)[0].isfinite().all()
    assert limit_norm(weight, None) is weight


@both
def test_it_learns_a_planted_rhythm(kind):
    train, test = (signals.trials(seed, count=64, channels=3, depth=0.5) for seed in (0, 1))
    x, unseen = (torch.from_numpy(part.x[..., :512:2] / train.x.std()) for part in (train, test))
    y = torch.from_numpy(train.y)
    network = kind(3, 2, 256, signals.SFREQ / 2)
    optimizer = torch.optim.Adam(network.parameters(), 5e-3)
    for _ in range(30):
        for batch in torch.randperm(len(y)).split(16):
            optimizer.zero_grad()
            functional.cross_entropy(network(x[batch]), y[batch]).backward()
            optimizer.step()
    assert (network.eval()(unseen).argmax(1).numpy() == test.y).mean() >= 0.9


@both
@pytest.mark.parametrize("channels", [1, 12])
@pytest.mark.parametrize("sfreq", [10, 62.5, 250 / 3, 128, 1000])
def test_it_trains_on_one_short_trial_at_any_rate(kind, channels, sfreq):
    times = round(0.5 * sfreq)
    network = kind(channels, 3, times, sfreq)
    logits = network(torch.randn(1, channels, times))
    assert logits.shape == (1, 3)
    functional.cross_entropy(logits, torch.tensor([1])).backward()
    assert all(weight.grad.isfinite().all() for weight in network.parameters())


@both
def test_a_flat_signal_gives_finite_gradients(kind):
    network = kind(3, 2, 128, 128)
    network(torch.zeros(2, 3, 128)).sum().backward()
    assert all(weight.grad.isfinite().all() for weight in network.parameters())


@both
@pytest.mark.parametrize("sfreq", [62.5, 128, 250])
def test_a_short_window_is_refused_with_one_that_works(kind, sfreq):
    with pytest.raises(InputError, match=f"too short for {kind.__name__}") as refusal:
        kind(3, 2, 5, sfreq)
    needed = int(re.search(r"needs (\d+)", str(refusal.value))[1])
    start, stop = map(float, re.search(r"window=([\d.]+)-([\d.]+)", str(refusal.value)).groups())
    assert (stop - start) * sfreq >= needed
    assert kind(3, 2, needed, sfreq)(torch.randn(1, 3, needed)).shape == (1, 2)
    with pytest.raises(InputError):
        kind(3, 2, needed - 1, sfreq)


@both
@pytest.mark.parametrize("bad", [-1, "many", float("nan")])
def test_every_argument_is_checked(kind, bad):
    shape = {"n_channels": 3, "n_classes": 2, "n_times": 256, "sfreq": 128}
    for name in inspect.signature(kind).parameters:
        with pytest.raises(InputError, match=f"^{name}={bad} is not allowed"):
            kind(**shape | {name: bad})


@both
def test_the_global_seed_sets_the_weights_and_a_state_dict_restores_them(kind):
    network, x = example(kind, 3)
    torch.manual_seed(0)
    torch.testing.assert_close(example(kind, 3)[0].state_dict(), network.state_dict())
    fresh = kind(3, 3, 128, 128).eval()
    fresh.load_state_dict(network.state_dict())
    assert torch.equal(fresh(x), network(x))


@every_route
def test_it_scripts(kind, channels):
    network, x = example(kind, channels)
    saved = io.BytesIO()
    torch.jit.save(torch.jit.script(network), saved)
    torch.testing.assert_close(torch.jit.load(io.BytesIO(saved.getvalue()))(x), network(x))


@both
def test_it_scripts_without_norm_limits(kind):
    limits = [name for name in inspect.signature(kind).parameters if name.endswith("max_norm")]
    network, x = kind(3, 2, 128, 128, **dict.fromkeys(limits)).eval(), torch.randn(2, 3, 128)
    torch.testing.assert_close(torch.jit.script(network)(x), network(x))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "channels"), [(EEGNet, 1), (EEGNet, 12), (ShallowConvNet, 1)])
def test_it_exports_for_any_number_of_trials(kind, channels):
    onnxruntime = pytest.importorskip("onnxruntime")
    network, x = example(kind, channels)
    program = torch.export.export(network, (x,), dynamic_shapes=({0: torch.export.Dim("trials")},))
    onnx = torch.onnx.export(for_onnx(program), input_names=["x"], dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(onnx.model_proto.SerializeToString())
    for count in (1, 7):
        x = torch.randn(count, channels, 128)
        torch.testing.assert_close(program.module()(x), network(x))
        (logits,) = session.run(None, {"x": x.numpy()})
        torch.testing.assert_close(torch.from_numpy(logits), network(x), atol=1e-4, rtol=0)


@every_route
def test_it_keeps_to_its_device(kind, channels):
    network = kind(channels, 2, 128, 128).to("meta")
    logits = network(torch.empty(4, channels, 128, device="meta"))
    logits.sum().backward()
    assert logits.is_meta
    assert logits.shape == (4, 2)
    for module in network.modules():
        assert not any(isinstance(value, torch.Tensor) for value in vars(module).values())


@every_route
def test_a_population_of_weights_runs_under_vmap(kind, channels):
    x = torch.randn(5, channels, 128)
    networks = [used(kind(channels, 3, 128, 128), x) for _ in range(3)]
    weights, _ = torch.func.stack_module_state(networks)
    logits = torch.vmap(lambda state: torch.func.functional_call(networks[0], state, x))(weights)
    for network, actual in zip(networks, logits, strict=True):
        expected = torch.func.functional_call(networks[0], dict(network.named_parameters()), x)
        torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)
