"""Engines in torch operations alone: any device, any part, and differentiable."""
