"""The score beside a decoder."""

from bcinet.live.session import score_of

__all__ = ["score_of"]
