"""Training and scoring a decoder that is given no cues, on continuous runs."""
