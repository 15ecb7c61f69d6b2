"""Backprop under a Lightning Trainer. Only this package imports Lightning."""
