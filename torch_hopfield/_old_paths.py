"""Import paths of earlier releases, which programs and pickled modules may still name."""

import sys
from types import ModuleType
from typing import Any

from . import engines, errors, losses
from ._support import registration
from .couplings import algebra, base
from .groups import discrete
from .memories.storage import distributed
from .retrieval import functions, separation
from .run import (
    activations,
    descent,
    hidden,
    lattice,
    loop,
    neuron_updates,
    responses,
    stopping,
    system,
    temperatures,
    terms,
    update_orders,
)


def _merged(*modules: ModuleType, **names: Any) -> ModuleType:
    merged = ModuleType(__name__)
    for module in modules:
        vars(merged).update({k: v for k, v in vars(module).items() if not k.startswith("__")})
    vars(merged).update(names)
    return merged


_RULES = _merged(neuron_updates, Rules=neuron_updates.UpdateRules)
_SCHEDULES = _merged(
    update_orders,
    temperatures,
    Heat=temperatures.TemperatureSchedule,
    Schedule=update_orders.UpdateOrder,
)
MOVED = {
    "_orbits": discrete,
    "_support.holding": registration,
    "dynamics.descent": descent,
    "dynamics.system": system,
    "gradients.losses": losses,
    "kernels": _merged(BACKENDS=engines.BACKENDS),
    "kernels.errors": errors,
    "kernels.terms": terms,
    "layers.retrieval": functions,
    "layers.separation": separation,
    "memories.distributed": distributed,
    "plan": _merged(),
    "plan.hidden": hidden,
    "plan.lattice": lattice,
    "plan.responses": _merged(activations, responses),
    "plan.run": _merged(_RULES, loop, system),
    "plan.schedules": _SCHEDULES,
    "plan.stopping": stopping,
    "plan.terms": terms,
    "run.rules": _RULES,
    "run.schedules": _SCHEDULES,
}


def install() -> None:
    for name in ("Rescaled", "Scaled", "Sum"):
        setattr(base, name, getattr(algebra, name))
    for path, module in MOVED.items():
        sys.modules[f"torch_hopfield.{path}"] = module
        parent, _, name = f"torch_hopfield.{path}".rpartition(".")
        setattr(sys.modules[parent], name, module)
