"""From a spec to an unfitted decoder, and the engine that fits many of them."""
