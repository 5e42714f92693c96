"""Checks, checkpoints and tracing. Nothing here knows about networks."""
