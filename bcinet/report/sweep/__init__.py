"""A folder of runs: its table, its statistics and its page."""
