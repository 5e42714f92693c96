"""Versioned `state_dict`s that load whole or not at all."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import CheckpointError
from .tracing import has_values, is_finite

FORMAT_VERSION = 1
VERSION_KEY = "format_version"


class Checkpointed(nn.Module):
    """A module that checks a checkpoint for itself and all its children before it loads any."""

    _version = FORMAT_VERSION
    _saves_version_key = True
    _descriptive_keys: tuple[str, ...] = (VERSION_KEY,)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        if strict and isinstance(state_dict, Mapping):
            expected = self.state_dict().keys()
            excused = {*state_dict, *self._optional_keys(state_dict)}
            self._refuse_keys("lacks", [key for key in expected if key not in excused])
            unknown = [key for key in state_dict if key not in expected]
            self._refuse_keys("has unknown", [k for k in unknown if not k.endswith(VERSION_KEY)])
        if isinstance(state_dict, Mapping):
            metadata = getattr(state_dict, "_metadata", {})
            for name, module in self.named_modules():
                if isinstance(module, Checkpointed):
                    _check_version(metadata.get(name, {}).get("version", FORMAT_VERSION))
        return super().load_state_dict(state_dict, strict, assign)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._saves_version_key:
            destination[prefix + VERSION_KEY] = torch.tensor(FORMAT_VERSION)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any
    ) -> None:
        _check_version(local_metadata.get("version", FORMAT_VERSION))
        saved = {key[len(prefix) :]: v for key, v in state_dict.items() if key.startswith(prefix)}
        self._check_tree(saved)
        for key in self._descriptive_keys:
            state_dict.pop(prefix + key, None)
        for key in self._optional_keys(saved):
            if (own := self._parameters.get(key)) is not None:
                state_dict.setdefault(prefix + key, own.detach())
        self._make_room(saved)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def _check_tree(self, saved: Mapping[str, Any]) -> None:
        for key, value in saved.items():
            if key.rpartition(".")[2] == VERSION_KEY:
                _check_version(value)
        for key, shape in self._expected_shapes(saved).items():
            if key not in saved:
                continue
            value = saved[key]
            if not isinstance(value, Tensor) or tuple(value.shape) != shape:
                found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise self._mismatch(f"has {key} as {found} where this module has {shape}")
            if has_values(value) and not is_finite(value):
                raise self._mismatch(f"holds NaN or infinity in {key}")
        for name, module in self.named_modules():
            if isinstance(module, Checkpointed):
                start = f"{name}." if name else ""
                own = {key[len(start) :]: v for key, v in saved.items() if key.startswith(start)}
                module._check_values(own)

    def _expected_shapes(self, saved: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
        current = self.state_dict().items()
        return {key: tuple(value.shape) for key, value in current if isinstance(value, Tensor)}

    def _check_values(self, saved: Mapping[str, Any]) -> None:
        """Raise `_mismatch` if values of the right shapes still do not suit this module."""

    def _optional_keys(self, keys: Collection[str]) -> tuple[str, ...]:
        """What a checkpoint with these keys may lack."""
        return ()

    def _make_room(self, saved: Mapping[str, Any]) -> None:
        """Reallocate the buffers whose size depends on the checkpoint."""

    def _refuse_keys(self, verb: str, keys: list[str]) -> None:
        if keys:
            raise self._mismatch(f"{verb} keys: {', '.join(keys)}")

    def _mismatch(self, problem: str) -> CheckpointError:
        return CheckpointError(
            f"the checkpoint {problem}. Nothing was loaded: build the {type(self).__name__} with "
            "the arguments that it was saved with, and check that the file is complete"
        )


def _check_version(version: Any) -> None:
    if isinstance(version, Tensor) and version.numel() == 1:
        version = version.item()
    if not isinstance(version, int | float) or not 1 <= version <= FORMAT_VERSION:
        raise CheckpointError(
            f"the checkpoint has format version {version!r}, but this release reads versions up "
            f"to {FORMAT_VERSION}. Nothing was loaded: upgrade torch_hopfield"
        )
