"""Parts as a user's own package would hold them."""

import torch
from torch import nn


class PeakToPeak(nn.Module):
    def __init__(self, power=1.0):
        super().__init__()
        self.power = power

    def forward(self, x):
        return ((x.amax(-1) - x.amin(-1)) ** self.power).flatten(1)


class Logistic(nn.Linear):
    def __init__(self, n_features, n_classes):
        super().__init__(n_features, n_classes)


class Demean(nn.Module):
    def forward(self, x):
        return x - x.mean(-2, keepdim=True)


class Unscriptable(nn.Module):
    def forward(self, x):
        return torch.from_numpy(x.numpy().std(-1)).flatten(1)
