"""Decoders for a new person that start from what other people's trials teach."""
