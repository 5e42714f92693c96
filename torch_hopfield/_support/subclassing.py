"""What a user's subclass has changed, decided once for each class."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from torch import nn


class Extensible(nn.Module):
    """A module whose subclasses keep its fast paths, unless they override what those stand in for.

    A subclass whose overrides give the same results says so: `class Own(Base, fast_path=True)`.
    """

    # The methods that a fast path does not call, and the versions of them that it stands in for.
    _bypassed: ClassVar[tuple[str, ...]] = ()
    _trusted: ClassVar[dict[str, Any]] = {}
    # Methods and properties that came after the first release, so that an older subclass may use
    # their names for something else. The library reads them through `hook`.
    _hook_names: ClassVar[tuple[str, ...]] = ()
    _hooks: ClassVar[dict[str, Callable[..., Any]]] = {}

    _overrides_nothing: ClassVar[bool] = True

    def __init_subclass__(cls, fast_path: bool = False, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if fast_path and not cls._bypassed:
            raise TypeError(
                f"{cls.__name__} derives from no class with a fast path; leave out fast_path=True"
            )
        if fast_path:
            cls._trusted = {name: getattr(cls, name) for name in cls._bypassed}
        built_in = next(base for base in cls.__mro__ if is_built_in(base))
        methods = [n for n in dir(built_in) if n[0] != "_" and not hasattr(nn.Module, n)]
        cls._overrides_nothing = all(
            getattr(cls, name) is getattr(built_in, name) for name in (*methods, "forward")
        )
        names = {name for base in cls.__mro__ for name in vars(base).get("_hook_names", ())}
        cls._hooks = {name: _override_of(cls, name) for name in names}

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not self._trusted[name]

    def _overrides_hook(self, name: str) -> bool:
        return not self._hooks[name].__module__.startswith("torch_hopfield.")


def hook(module: Extensible, name: str, *arguments: Any) -> Any:
    """Call a method or read a property, past any unrelated attribute that has the same name."""
    return type(module)._hooks[name](module, *arguments)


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
