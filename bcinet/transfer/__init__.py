"""Decoders for a target subject that start from what source subjects' trials teach."""
