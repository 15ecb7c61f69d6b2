"""From settings and training trials to a fitted `Decoder`."""
