"""The stages of one fit: features, heads, ensembles, and training them end to end."""
