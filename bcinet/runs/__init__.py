"""From settings and a subject to the files in a run's folder, alone or in a batch."""
