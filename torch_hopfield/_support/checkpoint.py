"""Versioned `state_dict`s that load whole or not at all.

Every entry is a parameter or a buffer. The version and any description travel in torch's metadata,
which some tools drop.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from ..errors import CheckpointError
from .registration import TensorRegistry
from .tensors import full_tensor, is_finite
from .tracing import has_values

FORMAT_VERSION = 2

Saved = Mapping[str, Any]


class Checkpointed(TensorRegistry):
    """A module that checks a checkpoint for itself and all its children before it loads any."""

    _version = FORMAT_VERSION
    # Format 1 had these entries for what is now in the metadata.
    _hop_obsolete_keys: tuple[str, ...] = ("format_version",)

    def load_state_dict(self, state_dict: Saved, strict: bool = True, assign: bool = False) -> Any:
        if isinstance(state_dict, Mapping):
            metadata = getattr(state_dict, "_metadata", {})
            excused: set[str] = set()
            for prefix, part, saved in self._hop_parts(state_dict):
                description = metadata.get(prefix[:-1], {})
                part._hop_check_description(description, saved)
                optional = (*part._optional_keys(description, saved), *part._hop_obsolete_keys)
                excused.update(prefix + key for key in optional)
            if strict:
                expected = self.state_dict().keys()
                self._refuse_keys("lacks", expected - state_dict.keys() - excused)
                self._refuse_keys("has unknown", state_dict.keys() - expected - excused)
        return super().load_state_dict(state_dict, strict, assign)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {}).update(self._hop_description())

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any
    ) -> None:
        saved = _below(prefix, state_dict)
        self._hop_check_description(local_metadata, saved)
        self._hop_rebuild(saved, local_metadata)
        self._check_tree(saved)
        adopted = self._hop_adopt(self._hop_with_whole_indices(saved), local_metadata)
        for key in saved:
            del state_dict[prefix + key]
        state_dict.update(
            {prefix + k: v for k, v in adopted.items() if k not in self._hop_obsolete_keys}
        )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)
        self._hop_waiting = {
            k: v for k, v in (self._hop_waiting or {}).items() if getattr(self, k).is_meta
        }
        self._hop_unfilled = self._hop_unfilled and not saved
        self._hop_guard_indices()

    def _hop_parts(self, saved: Saved) -> Iterator[tuple[str, "Checkpointed", dict[str, Any]]]:
        for name, module in self.named_modules(remove_duplicate=False):
            if isinstance(module, Checkpointed):
                prefix = f"{name}." if name else ""
                yield prefix, module, _below(prefix, saved)

    def _check_tree(self, saved: Saved) -> None:
        for key, shape in self._expected_shapes(saved).items():
            if key not in saved:
                continue
            value = saved[key]
            if not isinstance(value, Tensor) or tuple(value.shape) != shape:
                found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise self._mismatch(f"has {key} as {found} where this module has {shape}")
            if has_values(value) and not is_finite(full_tensor(value.detach())):
                raise self._mismatch(f"holds NaN or infinity in {key}")
        for _, part, own in self._hop_parts(saved):
            part._hop_check_description({}, own)
            part._check_values(part._hop_with_whole_indices(own))

    def _expected_shapes(self, saved: Saved) -> dict[str, tuple[int, ...]]:
        current = self.state_dict().items()
        shapes = {key: tuple(value.shape) for key, value in current if isinstance(value, Tensor)}
        for prefix, part, own in self._hop_parts(saved):
            shapes |= {prefix + key: shape for key, shape in part._hop_resized(own).items()}
        return shapes

    def _hop_with_whole_indices(self, saved: Saved) -> dict[str, Any]:
        """Restore the indices that averaging several checkpoints has turned into floats."""
        found = dict(saved)
        for name in self._hop_index_names:
            value = saved.get(name)
            if isinstance(value, Tensor) and value.is_floating_point():
                if has_values(value) and ((value - value.round()).abs() > 0.1).any():
                    raise self._mismatch(f"has fractions in {name}, as a mean of unlike models has")
                found[name] = value.round().long()
        return found

    def _hop_description(self) -> dict[str, Any]:
        """The entries to keep in the metadata beside the version."""
        return {}

    def _hop_check_description(self, description: Saved, saved: Saved) -> None:
        _check_version(description.get("version", FORMAT_VERSION))
        _check_version(self._hop_described_in_entries(saved).get("version", FORMAT_VERSION))

    def _hop_described_in_entries(self, saved: Saved) -> dict[str, Any]:
        """The description that a checkpoint of format 1 keeps in entries of its own."""
        return {"version": saved["format_version"]} if "format_version" in saved else {}

    def _hop_rebuild(self, saved: Saved, description: Saved) -> None:
        """Replace the submodules whose kind depends on the checkpoint."""

    def _check_values(self, saved: Saved) -> None:
        """Raise `_mismatch` if values of the right shapes still do not suit this module."""

    def _optional_keys(self, description: Saved, saved: Saved) -> tuple[str, ...]:
        """The keys that this checkpoint may lack."""
        return ()

    def _hop_resized(self, saved: Saved) -> dict[str, tuple[int, ...]]:
        """The shapes of the tensors whose size depends on the checkpoint."""
        return {}

    def _hop_adopt(self, saved: dict[str, Any], description: Saved) -> dict[str, Any]:
        """Prepare the module for a checkpoint that has passed the checks; return what to load."""
        for key, shape in self._hop_resized(saved).items():
            path, _, name = key.rpartition(".")
            owner = self.get_submodule(path)
            if key in saved and (old := getattr(owner, name)).shape != shape:
                if name in owner._parameters:
                    old.data = old.new_empty(shape)
                else:
                    setattr(owner, name, old.new_empty(shape))
        return saved

    def _refuse_keys(self, verb: str, keys: set[str]) -> None:
        if keys:
            raise self._mismatch(f"{verb} keys: {', '.join(sorted(keys))}")

    def _mismatch(self, problem: str) -> CheckpointError:
        return CheckpointError(
            f"the checkpoint {problem}. Nothing was loaded: build the {type(self).__name__} with "
            "the arguments that it was saved with, and check that the file is complete"
        )


def _below(prefix: str, saved: Saved) -> dict[str, Any]:
    return {key[len(prefix) :]: value for key, value in saved.items() if key.startswith(prefix)}


def _check_version(version: Any) -> None:
    if isinstance(version, Tensor) and version.numel() == 1:
        version = round(version.item()) if has_values(version) and is_finite(version) else 1
    if not isinstance(version, int | float) or not 0 <= version <= FORMAT_VERSION:
        raise CheckpointError(
            f"the checkpoint has format version {version!r}, but this release reads versions up "
            f"to {FORMAT_VERSION}. Nothing was loaded: upgrade torch_hopfield"
        )
