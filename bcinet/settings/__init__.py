"""A run's settings, checked and typed. Nothing here needs Hydra or torch."""

from bcinet.settings.compose import compose, replace
from bcinet.settings.schema import Settings
from bcinet.settings.values import Interval

__all__ = ["Interval", "Settings", "compose", "replace"]
