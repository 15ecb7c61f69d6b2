"""Exporting decoders, and putting them to use."""
