"""The engines that carry out a run, and the one table that chooses among them."""

from .dispatch import run_plan
from .table import BACKENDS

__all__ = ["BACKENDS", "run_plan"]
