"""Whole decoders: the chain of layers that is exported, and the convolutional networks."""

from bcinet.models.eegnet import EEGNet
from bcinet.models.shallow import ShallowConvNet

__all__ = ["EEGNet", "ShallowConvNet"]
