"""What theory predicts for large networks. Nothing here runs a network.

Functions of a load or a temperature take numbers and give numbers, or take tensors and give tensors
that are batched and differentiable.
"""

from .capacity import (
    bit_error,
    bit_error_bound,
    cover_capacity,
    dense_capacity,
    exact_capacity,
    hoeffding_capacity,
    information_bound,
    multilevel_capacity,
    threshold_function_bound,
)
from .flow import overlap_flow, overlap_velocity
from .mixtures import mixture_overlap, mixture_stability, mixture_temperature
from .replica import (
    critical_load,
    critical_sequence_load,
    retrieval_overlap,
    spin_glass_temperature,
)
from .spatial import (
    box_kernel,
    critical_temperature,
    field_flow,
    free_energy,
    gaussian_kernel,
    local_overlap_flow,
    shortest_unstable_wavelength,
)

__all__ = [
    "bit_error",
    "bit_error_bound",
    "box_kernel",
    "cover_capacity",
    "critical_load",
    "critical_sequence_load",
    "critical_temperature",
    "dense_capacity",
    "exact_capacity",
    "field_flow",
    "free_energy",
    "gaussian_kernel",
    "hoeffding_capacity",
    "information_bound",
    "local_overlap_flow",
    "mixture_overlap",
    "mixture_stability",
    "mixture_temperature",
    "multilevel_capacity",
    "overlap_flow",
    "overlap_velocity",
    "retrieval_overlap",
    "shortest_unstable_wavelength",
    "spin_glass_temperature",
    "threshold_function_bound",
]
