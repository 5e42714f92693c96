"""Sweeps of two-level neurons, on 32 samples at once."""
