"""Asynchronous sweeps on plain tensors. Nothing here imports the modules above it."""
