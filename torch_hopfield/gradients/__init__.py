"""Ways to differentiate a run."""
