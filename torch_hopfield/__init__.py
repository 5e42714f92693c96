"""Hopfield networks for PyTorch. A network is couplings × neurons × dynamics."""

import importlib
import typing

from . import _old_paths, hints, patterns, potentials, rules
from .couplings import (
    Couplings,
    Dense,
    FastNeurons,
    Hebbian,
    Layered,
    Local,
    LowRank,
    Sparse,
    Transformation,
    Warp,
)
from .dynamics import Asynchronous, Blocks, Continuous, Dynamics, Synchronous, System
from .errors import CheckpointError, DivergenceError, HopfieldWarning
from .fast_weights import hebbian_attention
from .groups import Poses
from .layers import (
    AttractorConv2d,
    AttractorLayer,
    EnergyTransformer,
    HebbianAttention,
    HebbianState,
    HopfieldAttention,
    HopfieldLookup,
    HopfieldPooling,
    HopfieldRNN,
    LinearAttention,
    OrbitLookup,
    retrieval_energy,
    retrieve,
)
from .losses import contrastive_divergence, equilibrium_propagation, pseudo_likelihood
from .matching import Matches
from .memories import (
    AssociativeMemory,
    DenseMemory,
    ExcitatoryInhibitoryMemory,
    InvariantMemory,
    KeyValueMemory,
    Memory,
    OrbitMemory,
    Recognition,
    SequenceMemory,
    VectorMemory,
)
from .network import HopfieldNetwork, Result
from .neurons import Binary, Graded, Mixed, Neurons, Potts, Quantized, Softmax, Spherical
from .run.carry import Carry

if typing.TYPE_CHECKING:
    from . import analysis, optimize, plot, theory
else:

    def __getattr__(name: str) -> object:
        """The tools for research load on first use, which keeps the import short."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(f"{__name__}.{name}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


_old_paths.install()

__version__ = "0.1.0"

__all__ = [
    "AssociativeMemory",
    "Asynchronous",
    "AttractorConv2d",
    "AttractorLayer",
    "Binary",
    "Blocks",
    "Carry",
    "CheckpointError",
    "Continuous",
    "Couplings",
    "Dense",
    "DenseMemory",
    "DivergenceError",
    "Dynamics",
    "EnergyTransformer",
    "ExcitatoryInhibitoryMemory",
    "FastNeurons",
    "Graded",
    "Hebbian",
    "HebbianAttention",
    "HebbianState",
    "HopfieldAttention",
    "HopfieldLookup",
    "HopfieldNetwork",
    "HopfieldPooling",
    "HopfieldRNN",
    "HopfieldWarning",
    "InvariantMemory",
    "KeyValueMemory",
    "Layered",
    "LinearAttention",
    "Local",
    "LowRank",
    "Matches",
    "Memory",
    "Mixed",
    "Neurons",
    "OrbitLookup",
    "OrbitMemory",
    "Poses",
    "Potts",
    "Quantized",
    "Recognition",
    "Result",
    "SequenceMemory",
    "Softmax",
    "Sparse",
    "Spherical",
    "Synchronous",
    "System",
    "Transformation",
    "VectorMemory",
    "Warp",
    "analysis",
    "contrastive_divergence",
    "equilibrium_propagation",
    "hebbian_attention",
    "hints",
    "optimize",
    "patterns",
    "plot",
    "potentials",
    "pseudo_likelihood",
    "retrieval_energy",
    "retrieve",
    "rules",
    "theory",
]
