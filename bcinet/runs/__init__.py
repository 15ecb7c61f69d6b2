"""From a spec to its `Results`, and from those to the files of a run's folder."""
