"""Whole decoders: the chain that is exported, the networks, and their unfitted descriptions."""

from bcinet.models.eegnet import EEGNet
from bcinet.models.shallow import ShallowConvNet

__all__ = ["EEGNet", "ShallowConvNet"]
