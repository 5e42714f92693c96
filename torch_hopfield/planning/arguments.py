"""Checks the arguments of a call, and gives each a row for each sample."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import Indices, read
from .._support.tracing import has_values, is_tracing
from ..couplings.batch import broadcast_state
from ..dynamics import Dynamics
from ..dynamics.temperature import flat_temperatures
from ..run.carry import Carry
from ..run.loop import avoids_sync

if TYPE_CHECKING:
    from ..network import HopfieldNetwork

HOST = torch.device("cpu")


class Call(NamedTuple):
    """The arguments of `HopfieldNetwork.run`: as they were given, or flat.

    In a flat call, `external` includes the bias. The last two are as in `Plan`.
    """

    state: Any
    external: Any = None
    clamp: Any = None
    inputs: Any = None
    lengths: Any = None
    carry: Any = None
    temperature: Any = None
    record: bool = False
    every: int = 1
    progress: bool = False
    callback: Callable[[Tensor], Any] | None = None
    generator: torch.Generator | None = None
    states_only: bool = False
    unchecked: bool = False


class Layout(NamedTuple):
    """How to flatten a checked call.

    Attributes:
        shape: That of the state, broadcast to a batch of networks.
        samples: B.
        dtype: The precision of the run.
        lenient: Whether NaN and infinity pass through their sample.
        scans: Whether to search the state and the external input for them.
        scans_inputs: The same for `inputs`.
        masks: Whether an input of −∞ rules out a state of a site.
    """

    shape: torch.Size
    samples: int
    dtype: torch.dtype
    lenient: bool
    scans: bool
    scans_inputs: bool
    masks: bool


def checked(network: "HopfieldNetwork", call: Call, running: bool = True) -> tuple[Call, Layout]:
    """The call with tensors of fitting shapes and types. No value of a tensor is read."""
    lenient, every = _is_lenient(network, call), check.integer("every", call.every, 1)
    device, own_dtype = check.placement(network)
    state = checked_state(network, call.state, device, own_dtype)
    shape = broadcast_state(state, network.couplings._hop_batch()).shape
    dtype = check.working_dtype(state.dtype, own_dtype)
    (external, clamp, inputs, lengths), masks = call[1:5], network.neurons._hop_has_categories()
    if external is not None:
        if not isinstance(external, Tensor):
            external = check.exact("external", external, state.device, dtype, finite=not masks)
        external = check.real("external", external, state.device)
        check.broadcasts("external", external, shape)
    if inputs is not None:
        inputs = check.exact("inputs", inputs, state.device, dtype, finite=False)
        _check_inputs(inputs, shape, network.dynamics if running else None)
    if lengths is not None:
        lengths = _checked_lengths(lengths, inputs, shape)
    if clamp is not None:
        clamp = check.mask("clamp", clamp, state.device)
        check.broadcasts("clamp", clamp, shape)
    if call.carry is not None:
        check.instance("carry", call.carry, Carry, "the .carry of an earlier result")
    if call.generator is not None:
        check.instance("generator", call.generator, torch.Generator, "torch.Generator()")
    scans = not lenient and (_may_scan(network, state) if running else has_values(state))
    scans_inputs = not lenient and (state.is_cpu or network.lenient is False)
    layout = Layout(shape, math.prod(shape[:-1]), dtype, lenient, scans, scans_inputs, masks)
    rest: Any = *call[5:8], every, *call[9:]
    return Call(state, external, clamp, inputs, lengths, *rest), layout


def flattened(network: "HopfieldNetwork", call: Call, layout: Layout) -> Call:
    """A checked call with `(B, N)` for the state, and `(B, N)` or `(1, N)` for the rest."""
    (shape, samples, dtype), size = layout[:3], layout.shape[-1]
    state, external, clamp, inputs, lengths, carry, temperature = call[:7]
    if layout.scans:
        check.finite("state", state)
    state = cast(state if state.shape == shape else state.expand(shape), (samples, size), dtype)
    drive = None if network.bias is None else _as_row(read(network, "bias"), size, dtype)
    if external is not None:
        external = per_sample(external, shape).to(dtype=dtype)
        external = network.neurons._hop_with_finite_masks(external) if layout.masks else external
        if layout.scans:
            check.finite("external", external)
        drive = external if drive is None else drive + external
    if inputs is not None:
        inputs = per_sample(inputs, shape, leading=1).to(dtype=dtype)
        inputs = network.neurons._hop_with_finite_masks(inputs) if layout.masks else inputs
    if lengths is not None:
        lengths = lengths.long().expand(shape[:-1]).reshape(-1)
    if temperature is not None:
        temperature = flat_temperatures(temperature, shape[:-1])
    clamp = None if clamp is None else per_sample(clamp, shape)
    return Call(state, drive, clamp, inputs, lengths, carry, temperature, *call[7:])


def cast(value: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Reshape and cast only if needed: on a small network, even idle calls dominate the time."""
    if value.shape != shape:
        # Torch reads separate numbers faster than a tuple.
        value = value.reshape(*shape) if shape else value.reshape(())
    return value if value.dtype == dtype else value.to(dtype)


def _as_row(bias: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    return (bias if bias.dtype == dtype else bias.to(dtype)).expand(1, size)


def per_sample(value: Tensor, shape: Sequence[int], leading: int = 0) -> Tensor:
    """`value` as `(1, N)` if all samples share it, else as `(B, N)`, after `leading` dimensions."""
    steps, own, size = value.shape[:leading], value.shape[leading:], shape[-1]
    if len(shape) == 2 and own == shape:
        return value
    # A trace with a batch of one must not conclude that all samples share the value.
    if len(own) < 2 or (not is_tracing() and math.prod(own[:-1]) == 1):
        return value.reshape(*steps, 1, -1).expand(*steps, 1, size)
    spread = value.reshape(*steps, *[1] * (len(shape) - len(own)), *own).expand(*steps, *shape)
    return spread.reshape(*steps, math.prod(shape[:-1]), size)


def _is_lenient(network: "HopfieldNetwork", call: Call) -> bool:
    if isinstance(network.lenient, bool):
        return network.lenient
    given = call.state, call.external, call.inputs
    if any(isinstance(each, Tensor) and each.requires_grad for each in given):
        return True
    tensors = [own for own in check.tensors_of(network.couplings) if type(own) is not Indices]
    return any(isinstance(own, nn.Parameter) or own.requires_grad for own in tensors)


def _may_scan(network: "HopfieldNetwork", state: Tensor) -> bool:
    # A compiler must not read the schedule here, or each temperature would need a new graph.
    if network.lenient is False or state.is_cpu or not has_values(state):
        return has_values(state)
    return not avoids_sync(state, network.dynamics._hop_for_call(None, None)[2])


def checked_state(
    network: "HopfieldNetwork", given: Any, device: torch.device | None, dtype: torch.dtype | None
) -> Tensor:
    state, levels = check.real("state", given, device), network.neurons.levels
    if state.dtype == torch.bool and len(levels) == 2:
        state = check.booleans_as_levels("state", state, levels).to(dtype)
    if not state.is_floating_point():
        state = state.to(dtype or torch.get_default_dtype())
    check.ends_with("state", state, (network.size,))
    return state


def _check_inputs(inputs: Tensor, shape: Sequence[int], dynamics: Dynamics | None) -> None:
    if inputs.ndim < 2 or inputs.shape[0] == 0:
        raise ValueError(
            f"inputs must have shape (steps, ..., {shape[-1]}) with at least one step, got "
            f"{tuple(inputs.shape)}; pass an input that never changes as external="
        )
    if dynamics is not None and dynamics.length_given:
        _check_steps(inputs, dynamics)
    check.broadcasts("each step of inputs", inputs.shape[1:], shape)


def _check_steps(inputs: Tensor, dynamics: Dynamics) -> None:
    own = type(dynamics).temperatures is not Dynamics.temperatures
    steps = len(dynamics.temperatures()) if own else dynamics.max_steps
    if inputs.shape[0] != steps:
        raise ValueError(
            f"inputs has {len(inputs)} steps, but the dynamics were given {steps} "
            "through max_steps or their temperatures; put time first in inputs, or leave out "
            "max_steps"
        )


def _checked_lengths(given: Any, inputs: Tensor | None, shape: Sequence[int]) -> Tensor:
    """The lengths stay on their device. Lists and arrays stay on the host."""
    if inputs is None:
        raise ValueError("lengths counts the steps of inputs; pass inputs= too, or leave it out")
    lengths = check.real("lengths", given, None if isinstance(given, Tensor) else HOST)
    if lengths.numel() and (lengths.is_floating_point() or lengths.dtype == torch.bool):
        raise TypeError(
            f"lengths must hold integers, got {lengths.dtype}; for a mask (steps, ...) that is "
            "True for real inputs, pass mask.sum(0)"
        )
    check.broadcasts("lengths, with one entry for each sample,", lengths, shape[:-1])
    return lengths
