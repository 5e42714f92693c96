"""Hands Hebb's rule and the delta rule to the Triton kernels of flash-linear-attention.

See https://github.com/fla-org/flash-linear-attention.
"""

import os
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from .tokens import Tokens, query_rows

# Its kernels turn a decay of −∞ into NaN. What this one leaves is lost in single precision.
LOWEST_LOG_DECAY = -36.0
MAX_WIDTH = 256
# For each rule, its function with one decay for each head, and with one for each channel.
FUNCTIONS = {
    "hebb": ("simple_gla.chunk_simple_gla", "gla.chunk_gla"),
    "delta": ("gated_delta_rule.chunk_gated_delta_rule", "kda.chunk_kda"),
}


def check_rule(rule: str, width: int) -> None:
    if rule not in FUNCTIONS or width > MAX_WIDTH:
        raise ValueError(
            f"backend='fla' takes the rules 'hebb' and 'delta', and keys of up to {MAX_WIDTH}; got "
            f"rule={rule!r} and {width}. Use backend='auto'"
        )


def check_device(device: torch.device) -> None:
    if device.type == "cpu" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError("backend='fla' needs a GPU; move the tensors, or use backend='auto'")


def in_chunks(
    tokens: Tokens, rule: str, state: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The output and the state of flat tokens. The products take their factors in `dtype`."""
    (query, key, value, rate, decay), count = tokens, query_rows(tokens)[1]
    by_channel, ones = decay is not None and decay.shape[-1] > 1, torch.ones_like(key[..., :1])
    function = _function(FUNCTIONS[rule][by_channel])
    decay = 0 * ones if decay is None else decay.clamp(min=LOWEST_LOG_DECAY)

    def by_head(part: Tensor) -> Tensor:
        """Each of the queries that share a state is a head of its own there."""
        return part[:, :, None].expand(-1, -1, count, -1)

    gates = {"g": by_head(decay) if by_channel else by_head(decay)[..., 0]}
    if rule == "delta":
        gates["beta"] = by_head(ones if rate is None else rate)[..., 0].to(dtype)
    elif rate is not None:
        key = key * rate
    output, last = function(
        query.unflatten(-1, (count, -1)).to(dtype),
        by_head(key.to(dtype)),
        by_head(value.to(dtype)),
        **gates,
        scale=1.0,
        initial_state=state[:, None].expand(-1, count, -1, -1).contiguous(),
        output_final_state=True,
    )
    return _DifferentiableOnce.apply(output.flatten(2), last[:, 0])


def _function(path: str) -> Any:
    module, name = path.split(".")
    try:
        return getattr(import_module(f"fla.ops.{module}"), name)
    except ImportError as error:
        raise ImportError(
            f"backend='fla' needs flash-linear-attention ({error}); pip install fla-core, which "
            "is the extra 'fla'"
        ) from error


class _DifferentiableOnce(torch.autograd.Function):
    """The kernels' gradients have no history, so a second derivative would silently be zero."""

    @staticmethod
    def forward(context: Any, *outputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.clone() for output in outputs)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("backend='fla' has no second derivative; use backend='auto'")
        return gradients
