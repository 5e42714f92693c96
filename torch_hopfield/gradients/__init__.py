"""Ways to differentiate a run, and losses that train through the energy instead."""
