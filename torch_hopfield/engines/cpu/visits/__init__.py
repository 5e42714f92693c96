"""Sweeps of any built-in parts, one visit and one sample at a time."""
