"""Keeps `torch.distributed.checkpoint` from skipping a saved threshold or saved masks.

It reads only the keys that the target has. A key that is always there would lock out the
checkpoints that lack it, so `patterns` looks for those keys while its own load is planned.
"""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

REMEDIES = {
    "threshold": "calibrate the memory on any cues first",
    "masks": "store its placeholders with a mask that hides something",
}


class SavedPatterns(Tensor):
    """The entry `patterns` of a memory that is `lacking` optional buffers. It saves plainly."""

    __torch_function__ = nn.Parameter.__torch_function__
    lacking: tuple[str, ...] = ()

    @staticmethod
    def of(patterns: Tensor, lacking: tuple[str, ...]) -> "SavedPatterns":
        entry = patterns.as_subclass(SavedPatterns)
        entry.lacking = lacking
        return entry

    def __create_chunk_list__(self) -> list[Any]:
        from torch.distributed.checkpoint.metadata import ChunkStorageMetadata

        if (planner := _calling_planner()) is not None:
            own = [key for key, value in planner.state_dict.items() if value is self]
            for prefix in (key.removesuffix("patterns") for key in own):
                self._refuse_skipped(prefix, planner.metadata.state_dict_metadata)
        return [ChunkStorageMetadata(torch.Size([0] * self.ndim), self.shape)]

    def _refuse_skipped(self, prefix: str, saved: dict[str, Any]) -> None:
        for name in self.lacking:
            if prefix + name in saved:
                # Torch would take a ValueError, such as CheckpointError, for another fault.
                raise RuntimeError(
                    f"the checkpoint has {prefix + name}, but this memory has none to load it "
                    f"into. Nothing was loaded: {REMEDIES[name]}"
                )

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __deepcopy__(self, memo: Any) -> Tensor:
        return SavedPatterns.of(self.clone(), self.lacking)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)


def _calling_planner() -> Any:
    """Torch tells a tensor nothing of the checkpoint, but the planner that asks holds its keys."""
    from torch.distributed.checkpoint import DefaultLoadPlanner

    frame = inspect.currentframe()
    while frame is not None:
        if isinstance(caller := frame.f_locals.get("self"), DefaultLoadPlanner):
            return caller
        frame = frame.f_back
    return None
