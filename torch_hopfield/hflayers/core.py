"""The projections, under the names that the checkpoints of hopfield-layers give them."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support.registration import Device, keep_initialisation

SPREAD = 0.02
PARTS = ("q", "k", "v")


class Projections(nn.Module):
    """From the inputs into each head's space, and out of it.

    Args:
        shapes: The weight's shape for each of `PARTS` that is projected.
        packed: Whether one tensor holds these weights.
        others: The shape of each further parameter, or None where it is absent.
        output: The shape of the output's weight, if there is one.
        output_bias: Whether the output has a bias.
    """

    in_proj_weight: Tensor | None
    in_proj_bias: Tensor | None
    p_norm_weight: Tensor | None
    p_norm_bias: Tensor | None

    def __init__(
        self,
        shapes: dict[str, tuple[int, int]],
        packed: bool,
        others: dict[str, tuple[int, ...] | None],
        output: tuple[int, int] | None,
        output_bias: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.rows: dict[str, tuple[int, int]] = {}
        total = 0
        for part, (height, _) in shapes.items():
            self.rows[part], total = (total, total + height), total + height
        weights = {f"{part}_proj_weight": None if packed else shapes.get(part) for part in PARTS}
        whole = (total, next(iter(shapes.values()))[1]) if packed and shapes else None
        # Optimisers save their state by position, so the order is part of the format.
        norms = {name: shape for name, shape in others.items() if name.startswith("p_norm")}
        for name, shape in (norms | weights | {"in_proj_weight": whole} | others).items():
            value = None if shape is None else torch.empty(shape, device=device, dtype=dtype)
            self.register_parameter(name, None if value is None else nn.Parameter(value))
        self.out_proj = None
        if output is not None:
            self.out_proj = nn.Linear(output[1], output[0], output_bias, device, dtype)
            keep_initialisation(self.out_proj)
        self._draw()

    def reset_parameters(self) -> None:
        """Draw the weights from a normal distribution of deviation 0.02, and zero the biases."""
        if self.out_proj is not None:
            self.out_proj.reset_parameters()
        self._draw()

    def forward(self, rows: Tensor, part: str) -> Tensor:
        start, stop = self.rows[part]
        packed, bias = self.in_proj_weight, self.in_proj_bias
        weight = getattr(self, f"{part}_proj_weight") if packed is None else packed[start:stop]
        return F.linear(rows, weight, None if bias is None else bias[start:stop])

    def _draw(self) -> None:
        for name, value in self.named_parameters():
            if name.endswith("bias"):
                nn.init.zeros_(value)
            elif name == "p_norm_weight":
                nn.init.ones_(value)
            else:
                nn.init.normal_(value, std=SPREAD)
