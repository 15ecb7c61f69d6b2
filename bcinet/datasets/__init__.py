"""Data sets: the public ones, the simulated one, and the user's own files and trials."""

from bcinet.datasets.memory import InMemory, read_trials

__all__ = ["InMemory", "read_trials"]
