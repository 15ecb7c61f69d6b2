"""Speed, memory and accuracy beside the peers, in one run. Run scripts/benchmark."""
