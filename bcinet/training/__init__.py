"""Fitting decoders: closed forms, the Lightning loop, the stacked heads and the GA."""
