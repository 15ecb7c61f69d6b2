"""From an amplifier to commands: sources, the recorder, the loop and the page."""
