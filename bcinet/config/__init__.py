"""From config files and typed keys to checked settings, and from those to unfitted objects.

Importing this package does not import torch, so that a mistake in a key is refused at once.
"""

from bcinet.config.composition import compose
from bcinet.config.spec import RunSpec

__all__ = ["RunSpec", "compose"]
