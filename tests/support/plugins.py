"""Parts as a user's own package would hold them."""

import functools

import torch
from torch import nn

from bcinet import layers


class PeakToPeak(nn.Module):
    def __init__(self, power=1.0):
        super().__init__()
        self.power = power

    def forward(self, x):
        return ((x.amax(-1) - x.amin(-1)) ** self.power).flatten(1)


class Worded(PeakToPeak):
    def describe(self, power):
        return f"ranges to the {power}"


class Reworded(Worded):
    """It may compute something else, so its parent's words do not hold for it."""


class Logistic(nn.Linear):
    def __init__(self, n_features, n_classes):
        super().__init__(n_features, n_classes)


class Demean(nn.Module):
    def forward(self, x):
        return x - x.mean(-2, keepdim=True)


class Unscriptable(nn.Module):
    def forward(self, x):
        return torch.from_numpy(x.numpy().std(-1)).flatten(1)


class Convolution(nn.Module):
    """A feature with weights, and no closed form for them."""

    def __init__(self, n_channels):
        super().__init__()
        self.mix = nn.Conv1d(n_channels, 4, 5)

    def forward(self, x):
        return self.mix(x[:, 0]).var(-1).log()


class PlainRBF(layers.RBF):
    pass


class Picky(nn.Module):
    """A head whose arguments have the names of the MLP's and the SVM's."""

    def __init__(self, n_features, n_classes, activation="elu", kernel=64):
        super().__init__()
        self.activation, self.kernel = activation, kernel
        self.linear = nn.Linear(n_features, n_classes)

    def forward(self, x):
        return self.linear(x)


class Smooth(nn.Module):
    """A filter without bands, which needs two samples on each side."""

    def __init__(self):
        super().__init__()
        self.margin = 2

    def forward(self, x):
        return nn.functional.avg_pool1d(x - x.mean(-1, keepdim=True), 5, stride=1)


class PowerNet(nn.Module):
    def __init__(self, n_channels, n_classes, sources=4):
        super().__init__()
        self.mix, self.out = nn.Conv1d(n_channels, sources, 1), nn.Linear(sources, n_classes)

    def forward(self, x):
        return self.out(self.mix(x).var(-1).log())


class OnlyTraceable(PowerNet):
    def forward(self, x):
        steps = [self.mix, lambda signals: signals.var(-1).log(), self.out]
        return functools.reduce(lambda value, step: step(value), steps, x)


class TrialByTrial(OnlyTraceable):
    """Its trace has the number of trials built in."""

    def forward(self, x):
        return torch.cat([OnlyTraceable.forward(self, x[n : n + 1]) for n in range(len(x))])


class ThroughNumpy(PowerNet):
    def forward(self, x):
        return super().forward(torch.from_numpy(x.numpy().clip(-3, 3)))


class BraindecodeStyle(PowerNet):
    def __init__(self, n_chans, n_outputs, n_times, sfreq):
        super().__init__(n_chans, n_outputs)
        self.facts = [float(n_chans), float(n_outputs), float(n_times), sfreq]


class LastThird:
    """A protocol that trains on the first two thirds of the trials."""

    def __init__(self, overlap=0):
        self.overlap = overlap

    def split(self, trials):
        cut = 2 * len(trials) // 3
        yield range(cut + self.overlap), range(cut, len(trials))


class LikeBraindecodes(PowerNet):
    """Scripting fails on its parametrization, and tracing on its property."""

    def __init__(self, n_channels, n_classes):
        super().__init__(n_channels, n_classes)
        nn.utils.parametrizations.weight_norm(self.out)

    @property
    def chs_info(self):
        raise ValueError("chs_info not specified.")


class Clipping(OnlyTraceable):
    def forward(self, x):
        return super().forward(x.clamp(-3, 3) if x.abs().max() > 50 else x)


class Squeezing(PowerNet):
    def forward(self, x):
        return super().forward(x).squeeze()


class BatchCentred(PowerNet):
    def forward(self, x):
        logits = super().forward(x)
        return logits - logits.mean(0)


class Softened(PowerNet):
    def forward(self, x):
        return self.out(self.mix(x).var(-1).log()).softmax(-1)


class HalfFitted(Logistic):
    """A head whose fit sets a buffer, and none of its weights."""

    def __init__(self, n_features, n_classes):
        super().__init__(n_features, n_classes)
        self.register_buffer("centre", torch.zeros(n_features))

    def fit(self, x, y):
        self.centre.copy_(x.mean(0))

    def forward(self, x):
        return nn.functional.linear(x - self.centre, self.weight, self.bias)


class RandomByDesign(HalfFitted):
    iterative = False


class PlainLDA(layers.LDA):
    pass


class CentredPower(nn.Module):
    def forward(self, x):
        power = x.var(-1).log().flatten(1)
        return power - power.mean(0)


class CentredSignals(nn.Module):
    def forward(self, x):
        return x - x.mean(0)


class CentredHead(Logistic):
    def forward(self, x):
        return nn.functional.linear(x - x.mean(0), self.weight, self.bias)


class WithoutDefault(Logistic):
    def __init__(self, n_features, n_classes, activation):
        super().__init__(n_features, n_classes)


class RunningMean(nn.Module):
    """The first trial of a batch is treated as it is alone."""

    def forward(self, x):
        power = x.var(-1).log().flatten(1)
        return power + power.cumsum(0) - power


class StartsBlank(CentredHead):
    def reset_parameters(self):
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)


class SoftHead(nn.Sequential):
    def __init__(self, n_features, n_classes, last="Softmax"):
        ending = nn.Sigmoid() if last == "Sigmoid" else getattr(nn, last)(1)
        super().__init__(nn.Linear(n_features, n_classes), ending)


class OneHotRegression(Logistic):
    """Its outputs add up to 1, and are no probabilities."""

    def fit(self, x, y):
        inputs = nn.functional.pad(x, (0, 1), value=1.0)
        solution = torch.linalg.pinv(inputs) @ nn.functional.one_hot(y).float()
        self.weight.data, self.bias.data = 0.1 * solution[:-1].T, solution[-1]


class Regularised(nn.Sequential):
    def __init__(self, n_features, n_classes):
        steps = nn.BatchNorm1d(n_features), nn.Dropout(), nn.Linear(n_features, n_classes)
        super().__init__(*steps)


class InPlace(nn.Module):
    def forward(self, x):
        return x.mul_(2).var(-1).log().flatten(1)


class ScriptableBranch(nn.Module):
    def forward(self, x):
        if bool(x.isnan().any()):
            x = x.nan_to_num()
        return x


class TracedPower(nn.Module):
    """It cannot be compiled. Its check and its own constant do not keep it from being traced."""

    def __init__(self):
        super().__init__()
        self.register_buffer("power", torch.tensor(2))

    def prepared(self, x):
        assert x.isfinite().all()
        return x

    def forward(self, x):
        steps = [self.prepared, lambda signals: signals.pow(int(self.power)).mean(-1).log()]
        return functools.reduce(lambda value, step: step(value), steps, x).flatten(1)


class BranchOnPeak(TracedPower):
    def prepared(self, x):
        return x.clamp(-1, 1) if x.abs().max() > 1e9 else x


class BranchOnCount(TracedPower):
    def prepared(self, x):
        return x.clamp(-1, 1) if len(x[x > 100]) else x
