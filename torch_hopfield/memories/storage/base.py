"""The stored patterns of a memory: adding, dropping, saving and loading them."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..._support import checks as check
from ..._support.checkpoint import Checkpointed, Saved
from ..._support.ranks import Ranks, is_distributed
from ..._support.registration import Device
from ..._support.subclassing import is_built_in
from ..._support.tensors import is_sharded
from ..._support.tracing import has_values
from ...errors import HopfieldWarning
from .averaging import watch_for_averages
from .distributed import Rows, gathered
from .optional import SavedPatterns

HOST = torch.device("cpu")
# The buffers that a memory may lack, and the flag in a checkpoint's metadata that it has one.
OPTIONAL_FLAGS = {"threshold": "calibrated", "masks": "masked"}


class PatternStore(Checkpointed):
    """Buffers with a row for each pattern. A change to them happens in full or not at all."""

    patterns: Tensor
    _hop_obsolete_keys = ("format_version", "configuration")
    # Whether the ranks of a job may hold different patterns.
    _hop_private = False
    # The names of the buffers that are None until they are needed.
    _hop_optional: tuple[str, ...] = ()
    # The buffers that a user's subclass computes from the patterns, and the function for each.
    _hop_derived: tuple[tuple[str, Callable[[Tensor], Tensor]], ...] = ()

    def __init__(self, shape: tuple[int, ...], device: Device, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.shape = shape
        empty = check.data("patterns", torch.empty(0, *shape, device=device), dtype)
        self._hop_register_tensor("patterns", empty)
        # The shape of each buffer that grows, with 0 for the number of patterns.
        self._growing: dict[str, tuple[int, ...]] = {"patterns": (0, *shape)}

    def __len__(self) -> int:
        return self.patterns.shape[0]

    def __setattr__(self, name: str, value: Any) -> None:
        self._hop_release_optional(name, value, True)
        super().__setattr__(name, value)

    def _hop_give_up(self, name: str, value: Any, table: str) -> None:
        super()._hop_give_up(name, value, table)
        self._hop_release_optional(name, value, table == "_buffers")

    def _hop_release_optional(self, name: str, value: Any, as_buffer: bool) -> None:
        """Give up an optional buffer, such as `threshold`, to a subclass that has its own.

        The library's own value is None or a plain tensor, and an empty memory has none.
        """
        if name not in vars(self).get("_hop_optional", ()) or value is None:
            return
        foreign = not as_buffer or isinstance(value, nn.Parameter) or not isinstance(value, Tensor)
        if not is_built_in(type(self)) and (foreign or len(self) == 0):
            self._hop_optional = tuple(other for other in self._hop_optional if other != name)
            self._buffers.pop(name, None)

    def _hop_upgrade_optional(self, name: str) -> None:
        """Add an optional buffer to a memory that was pickled before there were any."""
        vars(self).pop("_rooms", None)
        if "_hop_optional" in vars(self):
            return
        if name in self._buffers:
            self._hop_optional = (name,)
        else:
            self._hop_register_optional(name)

    def _hop_described_in_entries(self, saved: Saved) -> dict[str, Any]:
        found, text = super()._hop_described_in_entries(saved), saved.get("configuration")
        if isinstance(text, Tensor) and has_values(text):
            decoded = bytes(text.flatten().byte().tolist()).decode(errors="replace")
            if re.fullmatch(r"\w+Memory\(.*\)", decoded):  # a mean of checkpoints garbles it
                found["configuration"] = decoded
        return found

    def _hop_store(self, checked: Callable[[], Rows], gather: bool) -> None:
        new = gathered(checked, self.patterns.device) if gather else checked()
        if len(new[0]):
            with self._hop_all_or_nothing():
                self._hop_append(*new)
                self._hop_private = self._hop_private or (
                    not gather and is_distributed() and Ranks().count > 1
                )

    @contextmanager
    def _hop_all_or_nothing(self) -> Iterator[None]:
        """Undo a change that is cut short, as by Ctrl-C. Changes replace tensors; none writes.

        The new tensors are ordinary ones, since those of inference mode could not be trained
        through, loaded into or broadcast later.
        """
        differentiating = torch.is_grad_enabled()
        tables: list[dict[str, Any]] = [
            table
            for part in self.modules()
            for table in (vars(part), part._buffers, part._parameters, part._modules)
        ]
        before = [dict(table) for table in tables]
        try:
            with torch.inference_mode(False), torch.set_grad_enabled(differentiating):
                yield
        except BaseException:
            for table, entries in zip(tables, before, strict=True):
                table.update(entries)
                for name in table.keys() - entries.keys():
                    del table[name]
            raise

    def _hop_kept(self, indices: Any) -> Tensor:
        self._require_patterns()
        listed = list(indices) if isinstance(indices, range | set) else indices
        given = check.real("indices", listed, None if isinstance(listed, Tensor) else HOST)
        if given.dtype != torch.bool:
            kept = torch.ones(len(self), dtype=torch.bool, device=self.patterns.device)
            kept[check.indices("indices", given, len(self), -len(self)).to(kept.device)] = False
            return kept
        if given.shape != (len(self),):
            raise ValueError(
                f"the mask has shape {tuple(given.shape)}; give one entry for each of the "
                f"{len(self)} patterns, or pass index numbers"
            )
        return ~given.to(self.patterns.device)

    def _hop_append(self, new: Tensor, /) -> None:
        self._replace(torch.cat([self.patterns, new]))

    def _hop_keep(self, kept: Tensor) -> None:
        self._replace(self.patterns[kept])

    def _replace(self, patterns: Tensor) -> None:
        self.patterns = patterns
        self._hop_derive()

    def _hop_derive(self) -> None:
        for name, compute in self._hop_derived:
            with torch.no_grad():
                value = compute(self.patterns)
            check.instance(f"what the function for {name!r} returns", value, Tensor, "a tensor")
            self._buffers[name] = value.detach().clone(memory_format=torch.contiguous_format)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        lacking = tuple(name for name in self._hop_optional if self._hop_get_optional(name) is None)
        patterns = destination.get(prefix + "patterns")
        if lacking and type(patterns) is Tensor and not keep_vars and has_values(patterns):
            destination[prefix + "patterns"] = SavedPatterns.of(patterns, lacking)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        with self._hop_all_or_nothing():
            super()._load_from_state_dict(*arguments)

    def _hop_follow(self, source: Self) -> None:
        """Copy the stored data of `source`, and keep this memory's own parameters."""
        with warnings.catch_warnings(action="ignore", category=HopfieldWarning):
            entries = source.state_dict()
        own = self.named_parameters()
        entries.update(
            {key: x for key, x in own if key in entries and entries[key].shape == x.shape}
        )
        self.load_state_dict(entries)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        watch_for_averages(PatternStore)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, rows in self.named_buffers(recurse=False):
            dtype = fn(rows.new_empty(0)).dtype
            if dtype != rows.dtype and rows.numel() and has_values(rows):
                check.fits(name, torch.stack(rows.aminmax()), dtype)
        return super()._apply(fn, recurse)

    def _require_patterns(self) -> None:
        if len(self) == 0:
            raise ValueError("the memory is empty; call store(patterns) or load_state_dict first")

    def _configuration(self) -> str:
        """The settings that a checkpoint must share, beyond the shapes of its tensors."""
        return type(self).__name__

    def _hop_description(self) -> dict[str, Any]:
        if self._hop_private and is_distributed():
            warnings.warn(
                "this memory was stored with gather=False, so its state_dict holds one rank's "
                "patterns, and torch.distributed.checkpoint or Lightning would give those to all. "
                "Save a file on each rank, or use a vector memory with process_group=",
                HopfieldWarning,
                stacklevel=2,
            )
        present = [name for name in self._hop_optional if self._buffers.get(name) is not None]
        return {"configuration": self._configuration()} | {OPTIONAL_FLAGS[n]: True for n in present}

    def _hop_check_description(self, description: Saved, saved: Saved) -> None:
        super()._hop_check_description(description, saved)
        found = {**self._hop_described_in_entries(saved), **description}.get("configuration")
        if found is not None and found != self._configuration():
            raise self._mismatch(f"is of {found}, but this is {self._configuration()}")
        if "patterns" in saved:
            flagged = {name for name in self._hop_optional if description.get(OPTIONAL_FLAGS[name])}
            self._refuse_keys("lacks", flagged - saved.keys())

    def _check_values(self, saved: Saved) -> None:
        needed = {key for key in self.state_dict() if not key.endswith(".constraints")}
        optional = set(self._optional_keys({}, saved))
        if (needed | optional) & saved.keys():
            # Half a memory would recall patterns that it does not list.
            self._refuse_keys("lacks", needed - optional - saved.keys())

    def _hop_resized(self, saved: Saved) -> dict[str, tuple[int, ...]]:
        patterns = saved.get("patterns")
        count = len(patterns) if isinstance(patterns, Tensor) and patterns.ndim else 0
        shapes = {key: tuple(n or count for n in empty) for key, empty in self._growing.items()}
        derived = [name for name, _ in self._hop_derived if isinstance(saved.get(name), Tensor)]
        return shapes | {name: tuple(saved[name].shape) for name in derived}

    def _hop_register_optional(self, name: str) -> None:
        """Add an optional buffer, unless a subclass has the name for something else."""
        if not hasattr(self, name):
            self.register_buffer(name, None)
            self._hop_optional = (*self._hop_optional, name)

    def _hop_get_optional(self, name: str) -> Tensor | None:
        return getattr(self, name) if name in self._hop_optional else None

    def _hop_set_optional(self, name: str, value: Tensor | None) -> None:
        if name in self._hop_optional:
            (self._buffers if name in self._buffers else vars(self))[name] = value
        elif value is not None:
            raise TypeError(
                f"{type(self).__name__} has an attribute {name!r} of its own, and this call needs "
                "that name; rename the attribute"
            )

    def _optional_keys(self, description: Saved, saved: Saved) -> tuple[str, ...]:
        return self._hop_optional

    def _hop_adopt(self, saved: dict[str, Any], description: Saved) -> dict[str, Any]:
        for name in self._hop_optional:
            if name in saved:
                wide = check.working_dtype(self.patterns.dtype)
                saved[name] = saved[name].bool() if name == "masks" else saved[name]
                dtype = torch.bool if name == "masks" else wide
                self._hop_set_optional(
                    name, self.patterns.new_empty(saved[name].shape, dtype=dtype)
                )
            elif "patterns" in saved:
                self._hop_set_optional(name, None)
        if isinstance(saved.get("patterns"), SavedPatterns):
            saved["patterns"] = saved["patterns"].as_subclass(Tensor)
        saved = super()._hop_adopt(saved, description)
        self._hop_replace_buffers(saved)
        return saved

    @torch.no_grad()
    def _hop_replace_buffers(self, saved: Saved) -> None:
        """Replace the buffers of all submodules at once. Torch's load then rewrites them."""
        for path, part in self.named_modules():
            prefix = f"{path}." if path else ""
            own = {name: saved[prefix + name] for name in part._buffers if prefix + name in saved}
            own = part._hop_with_whole_indices(own) if isinstance(part, Checkpointed) else own
            for name, value in own.items():
                old = part._buffers[name]
                if old is not None and not is_sharded(value) and not value.is_meta:
                    part._buffers[name] = torch.empty_like(old).copy_(value)
            if isinstance(part, Checkpointed):
                part._hop_guard_indices()
