"""From config files and typed keys to a validated `RunSpec`.

Importing this package does not import torch, so that a mistake in a key is refused at once.
"""

from bcinet.config.catalog import CONF, PARTS, Config, merged, nested
from bcinet.config.spec import Composer, InvalidKeys, RunSpec, compose

__all__ = [
    "CONF",
    "PARTS",
    "Composer",
    "Config",
    "InvalidKeys",
    "RunSpec",
    "compose",
    "merged",
    "nested",
]
