"""Import paths of earlier releases, which programs and pickled modules may still name."""

import sys

from . import errors, losses
from .groups import discrete
from .plan import terms
from .retrieval import functions, separation

MOVED = {
    "_orbits": discrete,
    "gradients.losses": losses,
    "kernels.errors": errors,
    "kernels.terms": terms,
    "layers.retrieval": functions,
    "layers.separation": separation,
}


def keep_old_paths() -> None:
    for path, module in MOVED.items():
        sys.modules[f"{__package__}.{path}"] = module
        parent, _, name = f"{__package__}.{path}".rpartition(".")
        setattr(sys.modules[parent], name, module)
