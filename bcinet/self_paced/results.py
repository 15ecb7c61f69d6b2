"""A self-paced run's results."""

from bcinet.self_paced.fitting import replayed, reworded

__all__ = ["replayed", "reworded"]
