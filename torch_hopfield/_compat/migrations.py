"""Brings what earlier releases saved up to date: pickled modules, and `state_dict`s of format 1."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.checkpoint import Checkpointed, Saved
from .._support.registration import Constant
from .._support.tracing import has_values
from ..couplings.symmetry import Symmetrizable
from ..dynamics import Dynamics
from ..groups import Group
from ..layers import AttractorLayer, HopfieldAttention
from ..layers.association import Associating
from ..layers.attention import _insist_on_forward
from ..memories import AssociativeMemory, OrbitMemory
from ..memories.attractor import AttractorMemory
from ..memories.searched import SearchedMemory
from ..memories.storage import PatternStore
from ..neurons import Mixed


def _mixed(module: Any) -> None:
    if "_tables" not in vars(module):  # they were buffers
        tables = [module._buffers.pop(name) for name in ("membership", "by_group", "by_neuron")]
        module._tables = Constant(torch.stack(tables))


def _mirrored(module: Any) -> None:
    name = module._mirrored_name
    if "constraints" not in module._buffers and module._is_trained(name):
        module._register_tensor("constraints", module._codes(), device=getattr(module, name).device)


def _group(module: Any) -> None:
    if module.name != "custom" and "_maps" not in vars(module):  # they were a buffer
        module._maps = Constant(module.get_buffer("maps").clone())
        del module._buffers["maps"]


def _association(module: Any) -> None:
    if "_given_beta" not in vars(module):  # a fixed β for each head was a buffer
        each = module._buffers.pop("fixed_beta")
        shared = torch.tensor([module._shared_beta] * module.num_heads, device="cpu")
        module._given_beta = Constant((shared if each is None else each).cpu().double())
        module._shared_beta = module._shared_beta if each is None else None


def _attention(module: Any) -> None:
    if _insist_on_forward not in module._forward_pre_hooks.values():
        module._qkv_same_embed_dim = module.in_proj_weight is not None
        module.register_forward_pre_hook(_insist_on_forward)


def _associative(module: Any) -> None:
    if "temperature_unit" not in vars(module.network):
        module._set_temperature_unit()


def _with_optional(name: str) -> Callable[[Any], None]:
    def upgrade(module: Any) -> None:
        vars(module).pop("_rooms", None)
        if "_optional" in vars(module):
            return
        if name in module._buffers:
            module._optional = (name,)
        else:
            module._register_optional(name)

    return upgrade


_UPGRADES: dict[Any, Callable[[Any], Any]] = {
    Mixed: _mixed,
    Dynamics: lambda module: "_temperature" in vars(module) and module._note_temperatures(),
    Symmetrizable: _mirrored,
    Group: _group,
    Associating: _association,
    HopfieldAttention: _attention,
    AttractorLayer: lambda module: vars(module.network).setdefault("lenient", True),
    AttractorMemory: lambda module: vars(module.network).setdefault("lenient", False),
    AssociativeMemory: _associative,
    OrbitMemory: _with_optional("masks"),
    SearchedMemory: _with_optional("threshold"),
}


def _unpickling(kind: Any, upgrade: Callable[[Any], Any]) -> Callable[[Any, Any], None]:
    def set_state(module: Any, state: Any) -> None:
        super(kind, module).__setstate__(state)
        upgrade(module)

    return set_state


def _format_1_description(module: Checkpointed, saved: Saved) -> dict[str, Any]:
    """Format 1 kept its version, and a memory's configuration as bytes, in entries of their own."""
    found, text = {}, saved.get("configuration")
    if "format_version" in saved:
        found["version"] = saved["format_version"]
    if isinstance(module, PatternStore) and isinstance(text, Tensor) and has_values(text):
        decoded = bytes(text.flatten().byte().tolist()).decode(errors="replace")
        if re.fullmatch(r"\w+Memory\(.*\)", decoded):  # a mean of checkpoints garbles it
            found["configuration"] = decoded
    return found


def install() -> None:
    for kind, upgrade in _UPGRADES.items():
        kind.__setstate__ = _unpickling(kind, upgrade)
    Checkpointed._obsolete_keys = ("format_version",)
    PatternStore._obsolete_keys = ("format_version", "configuration")
    Checkpointed._described_in_entries = _format_1_description  # type: ignore[assignment,method-assign]
