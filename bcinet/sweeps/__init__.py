"""Many runs into one folder: their jobs, their workers, and Hydra's sweeper."""
