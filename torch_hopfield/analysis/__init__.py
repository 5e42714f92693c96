"""Measurements on networks, to set beside `theory`."""

from .curves import Curve, Estimate, basin_curve, capacity_curve
from .partition import log_partition
from .state_space import StateSpace
from .states import Classification, Kind, classify, crosstalk, stability_margins
from .tempering import Tempering, temper

__all__ = [
    "Classification",
    "Curve",
    "Estimate",
    "Kind",
    "StateSpace",
    "Tempering",
    "basin_curve",
    "capacity_curve",
    "classify",
    "crosstalk",
    "log_partition",
    "stability_margins",
    "temper",
]
