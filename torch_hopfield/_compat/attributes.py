"""Lets a subclass keep attributes of its own under names that the library has since come to use."""

from typing import Any

from torch import Tensor, nn

from .._support.subclassing import Extensible, is_built_in
from ..memories.storage import PatternStore

# The methods and read-only properties that came after the first release.
LATER_NAMES = frozenset(
    {"adopting", "angles", "as_states", "calibrate", "candidates", "centred", "deciding_field"}
    | {"delayed", "energy", "filtered", "final_temperature", "generators", "heat", "index_map"}
    | {"instant", "locate", "members", "novelty", "recognize", "start", "stops_early"}
    | {"batch_shape", "register_derived_buffer"}
)
_TABLES = {
    "register_parameter": "_parameters",
    "register_buffer": "_buffers",
    "add_module": "_modules",
}


class _Yielding:
    """The inherited member, unless the instance has something of this name."""

    def __init__(self, owner: type, name: str) -> None:
        self.owner, self.name = owner, name

    def __get__(self, module: Any, kind: Any = None) -> Any:
        if module is None:
            return getattr(super(self.owner, kind), self.name)
        for table in (module._parameters, module._buffers, module._modules):
            if self.name in table:
                return table[self.name]
        return getattr(super(self.owner, module), self.name)


def _registering(method: str, table: str) -> Any:
    def register(self: nn.Module, name: str, *args: Any, **kwargs: Any) -> None:
        # Torch refuses a name that the class has, unless it is in the table already.
        if name in LATER_NAMES and table in vars(self):
            getattr(self, table).setdefault(name, None)
        if isinstance(self, PatternStore) and args:
            _claim(self, name, args[0], method == "register_buffer")
        getattr(super(Extensible, self), method)(name, *args, **kwargs)

    return register


def _claim(store: PatternStore, name: str, value: Any, as_buffer: bool) -> None:
    """Give up an optional buffer, such as `threshold`, to a subclass that has its own.

    The library's own value is None or a plain tensor, and an empty memory has none.
    """
    if name not in vars(store).get("_optional", ()) or value is None:
        return
    foreign = not as_buffer or isinstance(value, nn.Parameter) or not isinstance(value, Tensor)
    if not is_built_in(type(store)) and (foreign or len(store) == 0):
        store._optional = tuple(other for other in store._optional if other != name)
        store._buffers.pop(name, None)


def _assign(self: PatternStore, name: str, value: Any) -> None:
    _claim(self, name, value, True)
    super(PatternStore, self).__setattr__(name, value)


def install() -> None:
    inherited = vars(Extensible)["__init_subclass__"].__func__

    def init_subclass(kind: type, **options: Any) -> None:
        inherited(kind, **options)
        # Torch makes subclasses too, for parametrisations and for sharding.
        if not (is_built_in(kind) or kind.__module__.startswith("torch.")):
            for name in LATER_NAMES:
                if hasattr(kind, name) and name not in vars(kind):
                    setattr(kind, name, _Yielding(kind, name))

    members = {method: _registering(method, table) for method, table in _TABLES.items()}
    members["__init_subclass__"] = classmethod(init_subclass)
    for name, member in members.items():
        setattr(Extensible, name, member)
    PatternStore.__setattr__ = _assign  # type: ignore[assignment,method-assign]
