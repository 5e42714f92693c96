"""Measurements on networks, to set beside `theory`."""

from .curves import Curve, Estimate, basin_curve, capacity_curve
from .state_space import StateSpace
from .states import Classification, Kind, classify, crosstalk, stability_margins

__all__ = [
    "Classification",
    "Curve",
    "Estimate",
    "Kind",
    "StateSpace",
    "basin_curve",
    "capacity_curve",
    "classify",
    "crosstalk",
    "stability_margins",
]
