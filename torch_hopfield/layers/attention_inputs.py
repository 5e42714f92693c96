"""The inputs of a layer that has the call of `nn.MultiheadAttention`."""

from typing import Any

import torch
from torch import Tensor

from .._support import checks as check


def check_inputs(layer: Any, query: Tensor, key: Tensor, value: Tensor) -> None:
    widths = layer.embed_dim, layer.kdim, layer.vdim
    # The weight of a quantised projection is a method.
    device = getattr(layer.out_proj.weight, "device", None)
    for name, rows, width in zip(
        ("query", "key", "value"), (query, key, value), widths, strict=True
    ):
        check.ends_with(name, check.real(name, rows, device), (width,))
    axis = 0 if layer.batch_first else 1
    ranks_fit = 2 <= key.ndim <= query.ndim <= 3 and key.shape[:-1] == value.shape[:-1]
    if not ranks_fit or (key.ndim == 3 and key.shape[axis] not in (1, query.shape[axis])):
        form = "(B, length, E)" if layer.batch_first else "(length, B, E)"
        raise ValueError(
            f"query, key and value must each be {form} or (length, E), with one batch size and "
            f"as many keys as values; got {tuple(query.shape)}, {tuple(key.shape)} and "
            f"{tuple(value.shape)}. Check batch_first"
        )


def padded(
    query: Tensor, key: Tensor, value: Tensor, padding: Any, mask: Any, batch_first: bool
) -> tuple[Tensor, Tensor]:
    """Nested rows, padded, and their mask. `nn.TransformerEncoder` nests its input in eval mode."""
    if not (query is key is value and padding is None and mask is None):
        raise ValueError("nested tensors work in self-attention without masks; pad them")
    rows = query.to_padded_tensor(0.0)
    places = torch.arange(rows.shape[1], device=rows.device)
    lengths = places.new_tensor([len(sample) for sample in query.unbind()])
    return rows if batch_first else rows.transpose(0, 1), places >= lengths[:, None]


def nested_like(query: Tensor, output: Tensor, batch_first: bool) -> Tensor:
    pairs = zip(output.unbind(0 if batch_first else 1), query.unbind(), strict=True)
    samples = [sample[: len(given)] for sample, given in pairs]
    return torch.nested.as_nested_tensor(samples, layout=query.layout)
