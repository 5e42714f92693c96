"""What a user's subclass has changed, and how it keeps attributes of its own.

A subclass may have been written before a member existed. So every private member that came after
the first release starts with `_hop_`, and every later public one is in `LATER_NAMES`.
"""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor, nn

# The public methods and read-only properties that came after the first release.
LATER_NAMES = frozenset(
    {"adopting", "angles", "as_states", "calibrate", "candidates", "centred", "deciding_field"}
    | {"delayed", "energy", "filtered", "final_temperature", "generators", "heat", "index_map"}
    | {"instant", "locate", "members", "novelty", "recognize", "start", "stops_early"}
    | {"batch_shape", "log_prob", "register_derived_buffer"}
)
# The attributes that earlier releases pickled without the prefix.
SAVED_WITHOUT_PREFIX = frozenset(
    {"_activation", "_cache", "_declared_batch", "_derived", "_first_factor", "_first_gain"}
    | {"_given_beta", "_given_symmetric", "_is_trained", "_lock", "_matcher", "_optional"}
    | {"_positive", "_private", "_rectified", "_reserved", "_shard", "_site_size", "_storkey"}
    | {"_starts_diffuse", "_tables", "_temperature_array", "_too_weak", "_unfilled"}
    | {"_update_rule", "_waiting"}
)


class _Yielding:
    """The inherited member, unless the instance has a parameter, buffer or child of this name."""

    def __init__(self, owner: type, name: str) -> None:
        self.owner, self.name = owner, name
        inherited = getattr(owner, name)
        # Up to torch 2.11, the compiler cannot read a property through `super`.
        self.getter = inherited.fget if isinstance(inherited, property) else None

    def __get__(self, module: Any, kind: Any = None) -> Any:
        if module is None:
            return getattr(super(self.owner, kind), self.name)
        for table in (module._parameters, module._buffers, module._modules):
            if self.name in table:
                return table[self.name]
        if self.getter is not None and type(module) is self.owner:
            return self.getter(module)
        return getattr(super(self.owner, module), self.name)


class Extensible(nn.Module):
    """A module whose subclasses keep its fast paths, unless they override what those stand in for.

    A subclass whose overrides give the same results says so: `class Own(Base, fast_path=True)`.
    """

    # The methods that a fast path does not call, and the versions of them that it stands in for.
    _hop_bypassed: ClassVar[tuple[str, ...]] = ()
    _hop_trusted: ClassVar[dict[str, Any]] = {}
    # Methods and properties that came after the first release, so that an older subclass may use
    # their names for something else. The library reads them through `hook`.
    _hop_hook_names: ClassVar[tuple[str, ...]] = ()
    _hop_hooks: ClassVar[dict[str, Callable[..., Any]]] = {}

    _hop_overrides_nothing: ClassVar[bool] = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._hop_has_prefixes = True

    def __init_subclass__(cls, fast_path: bool = False, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if fast_path and not cls._hop_bypassed:
            raise TypeError(
                f"{cls.__name__} derives from no class with a fast path; leave out fast_path=True"
            )
        if fast_path:
            cls._hop_trusted = {name: getattr(cls, name) for name in cls._hop_bypassed}
        built_in = next(base for base in cls.__mro__ if is_built_in(base))
        methods = [n for n in dir(built_in) if n[0] != "_" and not hasattr(nn.Module, n)]
        cls._hop_overrides_nothing = all(
            getattr(cls, name) is getattr(built_in, name) for name in (*methods, "forward")
        )
        names = {name for base in cls.__mro__ for name in vars(base).get("_hop_hook_names", ())}
        cls._hop_hooks = {name: _override_of(cls, name) for name in names}
        # Torch makes subclasses too, for parametrisations and for sharding.
        if not (is_built_in(cls) or cls.__module__.startswith("torch.")):
            for name in LATER_NAMES:
                if hasattr(cls, name) and name not in vars(cls):
                    setattr(cls, name, _Yielding(cls, name))

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._hop_give_up(name, param, "_parameters")
        super().register_parameter(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._hop_give_up(name, tensor, "_buffers")
        super().register_buffer(name, tensor, persistent)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        self._hop_give_up(name, module, "_modules")
        super().add_module(name, module)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_hop_has_prefixes" not in state:
            renamed = {
                f"_hop{name}": state[name]
                for name in SAVED_WITHOUT_PREFIX & state.keys()
                if not callable(getattr(type(self), f"_hop{name}", None))
            }
            # In a user's subclass the old name may be the user's own, so it stays.
            dropped = SAVED_WITHOUT_PREFIX if is_built_in(type(self)) else ()
            kept = {name: value for name, value in state.items() if name not in dropped}
            state = {**kept, **renamed, "_hop_has_prefixes": True}
        super().__setstate__(state)

    def _hop_give_up(self, name: str, value: Any, table: str) -> None:
        """Let a subclass register `value` under a name that the library has since come to use."""
        # Torch refuses a name that the class has, unless it is in the table already.
        if name in LATER_NAMES and table in vars(self):
            getattr(self, table).setdefault(name, None)

    def _hop_overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not self._hop_trusted[name]

    def _hop_overrides_hook(self, name: str) -> bool:
        return not self._hop_hooks[name].__module__.startswith("torch_hopfield.")


def hook(module: Extensible, name: str, *arguments: Any) -> Any:
    """Call a method or read a property, past any unrelated attribute that has the same name."""
    return type(module)._hop_hooks[name](module, *arguments)


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("torch_hopfield.")


def _override_of(kind: type, name: str) -> Callable[..., Any]:
    """The first member of this name that can be used as the library's own is."""
    members = [(base, vars(base)[name]) for base in kind.__mro__ if name in vars(base)]
    own = next(member for base, member in members if is_built_in(base))
    if isinstance(own, property):
        return next(m.fget for _, m in members if isinstance(m, property) and m.fget)
    arguments = inspect.signature(own).parameters.values()
    count = sum(argument.default is argument.empty for argument in arguments)
    return next(m for _, m in members if inspect.isfunction(m) and _takes(m, count))


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True
