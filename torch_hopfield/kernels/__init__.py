"""The engines that carry out a plan, and the choice among them."""

from .driver import BACKENDS
from .entry import run_plan

__all__ = ["BACKENDS", "run_plan"]
