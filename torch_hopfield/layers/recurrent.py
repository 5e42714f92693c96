"""A driven network, with the constructor and the call of `nn.GRU`."""

import itertools
import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import TYPE_CHECKING, Any, overload

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import Device
from .._support.representation import format_arguments
from .._support.subclassing import hook
from .._support.tensors import fill, to_device
from .._support.tracing import exports_free_length, has_values, outside_graph
from ..compile import run_operator
from ..couplings import Couplings
from ..couplings.batch import require_single
from ..dynamics import Continuous, Dynamics, Synchronous
from ..errors import HopfieldWarning
from ..hints import CouplingsName
from ..network import HopfieldNetwork
from ..neurons import Graded, Neurons
from ..planning.arguments import Call
from .named_couplings import HEBBIAN_LEAK, NAMES, first_input_weight, recurrent_couplings


class HopfieldRNN(Checkpointed):
    """`h_t = g(W h_(t−1) + V x_t + b)`, in the place of `nn.GRU`.

    By default `W = T + postᵀ pre / N`. T shifts each of several rings of about 90 neurons by one,
    so inputs travel as waves and keep their order (Keller et al., arXiv:2309.08045). The trained
    patterns learn what to do with them. Time and memory are linear in the neurons.

    Args:
        input_size: As in `nn.GRU`, like the next six.
        hidden_size: The neurons of each layer and direction.
        num_layers: How many layers are stacked.
        bias: Whether to learn b.
        batch_first: Whether input and output are `(B, L, ·)` rather than `(L, B, ·)`.
        dropout: On the output of every layer but the last.
        bidirectional: Whether a second network reads each sequence backwards.
        couplings: "transformation" is the W above. "hebbian" is symmetric, with trained patterns,
            and "nonsymmetric" a full matrix. Or a function from a size to `Couplings`, which is
            called for each layer and direction.
        num_patterns: The patterns of "transformation" and "hebbian".
        neurons: `Graded()` by default. Each layer and direction gets a copy.
        dynamics: `Synchronous()` by default, and copied too. With discrete neurons, a temperature
            makes the layer stochastic, also in eval mode. `Continuous` makes it leaky, and is the
            default for "hebbian" with `Graded` neurons.

    Attributes:
        cells: For each layer and direction, in the order of `h_n`: V as `input_weight`, b as
            `bias`, and the `network`.

    Examples:
        >>> layer = hop.HopfieldRNN(8, 64, num_layers=2, batch_first=True)
        >>> output, h_n = layer(torch.randn(5, 20, 8))
        >>> output.shape, h_n.shape
        (torch.Size([5, 20, 64]), torch.Size([2, 5, 64]))
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        *,
        couplings: CouplingsName | Callable[[int], Couplings] = "transformation",
        num_patterns: int = 32,
        neurons: Neurons | None = None,
        dynamics: Dynamics | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.input_size = check.integer("input_size", input_size, 1)
        self.hidden_size = size = check.integer("hidden_size", hidden_size, 1)
        self.num_layers = check.integer("num_layers", num_layers, 1)
        self.num_patterns = check.integer("num_patterns", num_patterns, 1)
        self.bias, self.batch_first = bool(bias), bool(batch_first)
        self.dropout, self.bidirectional = (
            check.number("dropout", dropout, 0, 1),
            bool(bidirectional),
        )
        if self.dropout and self.num_layers == 1:
            message = "dropout acts between layers, so it has no effect with num_layers=1"
            warnings.warn(message, HopfieldWarning, stacklevel=2)
        if isinstance(couplings, Couplings) or not (
            isinstance(couplings, str) or callable(couplings)
        ):
            raise TypeError(
                f"couplings must be one of {NAMES}, or a function from a size to Couplings, such "
                "as lambda size: hop.Dense(torch.eye(size), trainable=True, symmetric=False)"
            )
        name = check.choice("couplings", couplings, NAMES) if isinstance(couplings, str) else None
        self.couplings, where = name or "<function>", {"device": device, "dtype": dtype}
        if (
            dynamics is None
            and name == "hebbian"
            and (neurons is None or isinstance(neurons, Graded))
        ):
            dynamics = Continuous(form="rate", dt=HEBBIAN_LEAK)
        directions, self.cells = 1 + self.bidirectional, nn.ModuleList()
        for layer, _ in itertools.product(range(self.num_layers), range(directions)):
            if isinstance(couplings, str):
                own = recurrent_couplings(couplings, size, self.num_patterns, **where)
            else:
                own = couplings(size)
            network = _network(own, size, neurons, dynamics, device, dtype)
            width = directions * size if layer else self.input_size
            self.cells.append(Cell(width, network, self.bias, name, device, dtype))

    @overload
    def forward(self, input: Tensor, h_0: Tensor | None = None) -> tuple[Tensor, Tensor]: ...

    @overload
    def forward(
        self, input: PackedSequence, h_0: Tensor | None = None
    ) -> tuple[PackedSequence, Tensor]: ...

    @overload
    def forward(self, input: Any, *, hx: Tensor | None) -> tuple[Any, Tensor]: ...

    def forward(
        self, input: Any, h_0: Tensor | None = None, *, hx: Tensor | None = None
    ) -> tuple[Any, Tensor]:
        """The last layer's states after every step, and `h_n`, the last states of all.

        Args:
            input: `(L, B, input_size)`, `(B, L, input_size)` if `batch_first`, `(L, input_size)`,
                or a `PackedSequence`. The output has the same form, with `D · hidden_size` features
                for D directions.
            h_0: The first states, `(D · num_layers, B, hidden_size)` like `h_n`, and without B for
                one sequence. Zero by default.
            hx: `nn.GRU`'s name for `h_0`.
        """
        if hx is not None and h_0 is not None:
            raise TypeError("hx is another name for h_0; pass only one")
        h_0, packed, lengths = hx if h_0 is None else h_0, None, None
        if isinstance(input, PackedSequence):
            packed, (input, lengths) = input, outside_graph(pad_packed_sequence)(input)
        input = check.real("input", input, check.placement(self)[0])
        batched, swapped = input.ndim == 3, self.batch_first and packed is None
        if input.ndim not in (2, 3) or input.shape[-1] != self.input_size:
            order = "B, L" if self.batch_first else "L, B"
            raise ValueError(
                f"input must have shape ({order}, {self.input_size}) or (L, {self.input_size}), "
                f"got {tuple(input.shape)}"
            )
        input = (input.transpose(0, 1) if swapped else input) if batched else input[:, None]
        output, h_n = self._hop_layers(input, self._hop_checked(h_0, input, batched), lengths)
        if packed is not None and lengths is not None:
            return outside_graph(_packed_like)(packed, output, lengths), h_n
        if not batched:
            return output[:, 0], h_n[:, 0]
        return output.transpose(0, 1) if swapped else output, h_n

    if TYPE_CHECKING:
        __call__ = forward

    def flatten_parameters(self) -> None:
        """Nothing needs doing. Code that was written for `nn.GRU` may call it."""

    def extra_repr(self) -> str:
        return format_arguments(self, input_size=self.input_size, hidden_size=self.hidden_size)

    def _hop_checked(self, h_0: Any, input: Tensor, batched: bool) -> Tensor | None:
        if input.shape[0] == 0:
            raise ValueError("input has a length of 0; give at least one step")
        if h_0 is None:
            return None
        check.instance("h_0", h_0, Tensor, "the h_n of an earlier call")
        shape = len(self.cells), *([input.shape[1]] if batched else []), self.hidden_size
        if h_0.shape != shape:
            raise ValueError(
                f"h_0 must have shape {shape}: layers times directions, the batch of input if it "
                f"has one, and hidden_size, whatever batch_first says; got {tuple(h_0.shape)}"
            )
        return check.real("h_0", h_0 if batched else h_0[:, None], input.device)

    def _hop_layers(
        self, input: Tensor, h_0: Tensor | None, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        # Infinity would leave no trace in a bounded neuron. As NaN it shows, from its step on.
        input = input + (input - input).detach()
        if torch.jit.is_tracing():
            # A trace holds so many steps, and must not run on a longer input as if it had all.
            input = torch.stack(input.unbind())
        ends: list[Tensor] = []
        for layer in range(self.num_layers):
            if layer and self.dropout:
                input = F.dropout(input, self.dropout, self.training)
            outputs = []
            for backwards in range(1 + self.bidirectional):
                cell, start = self.cells[len(ends)], None if h_0 is None else h_0[len(ends)]
                states, end = cell(
                    _reversed(input, lengths) if backwards else input, start, lengths
                )
                outputs.append(_reversed(states, lengths) if backwards else states)
                ends.append(end)
            input = torch.cat(outputs, -1) if self.bidirectional else outputs[0]
        return input, torch.stack(ends)


class Cell(Checkpointed):
    """One layer in one direction.

    V is a parameter and no `nn.Linear`, whose weights a model's `apply(init)` would draw anew.
    """

    def __init__(
        self,
        input_size: int,
        network: HopfieldNetwork,
        bias: bool,
        name: str | None,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.network, self.name = network, name
        self.input_weight = nn.Parameter(
            torch.empty(network.size, input_size, device=device, dtype=dtype)
        )
        self.bias = (
            nn.Parameter(torch.empty(network.size, device=device, dtype=dtype)) if bias else None
        )
        self._hop_reset_inputs()

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self._hop_reset_inputs()

    def forward(
        self, input: Tensor, start: Tensor | None, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        inputs, network = F.linear(input, self.input_weight, self.bias), self.network
        start = torch.zeros_like(inputs[0]) if start is None else start
        if exports_free_length(inputs.shape[0], "HopfieldRNN"):
            if not run_operator.describes(network.couplings, network.neurons, network.dynamics):
                raise ValueError(
                    "with parts of your own, an exported HopfieldRNN cannot keep its length free; "
                    "export a fixed length, or use built-in parts"
                )
            result = network._run(Call(start, inputs=inputs, record=True), in_operator=True)
        else:
            result = network.run(start, inputs=inputs, lengths=lengths, record=True)
        return result.trajectory[1:], result.state

    def _hop_reset_inputs(self) -> None:
        if self.bias is not None:
            nn.init.zeros_(self.bias)
        if has_values(self.input_weight):
            fill(self.input_weight, first_input_weight(self.name, *self.input_weight.shape))


def _network(
    couplings: Any,
    size: int,
    neurons: Neurons | None,
    dynamics: Dynamics | None,
    device: Device,
    dtype: torch.dtype | None,
) -> HopfieldNetwork:
    """A network whose state is all that it needs to go on."""
    neurons = Graded() if neurons is None else deepcopy(neurons)
    dynamics = Synchronous() if dynamics is None else deepcopy(dynamics)
    network = HopfieldNetwork(
        couplings, neurons, dynamics, lenient=True, device=device, dtype=dtype
    )
    require_single(couplings, "HopfieldRNN")
    if couplings.size != size:
        raise ValueError(f"hidden_size={size}, but the couplings have {couplings.size} neurons")
    if dynamics.length_given:
        raise ValueError(
            "each input is one step, so the dynamics can have neither max_steps nor a sequence of "
            "temperatures; leave them out"
        )
    if not hook(couplings, "instant") or dynamics._hop_overrides_hook("start"):
        raise ValueError(
            "h_n cannot hold the past of delayed or filtered couplings, nor what dynamics carry; "
            "for those, call HopfieldNetwork.run with inputs= and carry="
        )
    if isinstance(dynamics, Continuous) and dynamics.form == "potential":
        plain = isinstance(neurons, Graded) and neurons.rules().responses is not None
        if not plain or neurons.activation in ("relu", "hardtanh"):
            raise ValueError(
                f"h_n cannot show the potentials behind {neurons}; use Continuous(form='rate')"
            )
        dynamics._hop_forgets_potential = True
    return network


def _reversed(sequences: Tensor, lengths: Tensor | None) -> Tensor:
    """Each of `(L, B, ·)` backwards, with its padding still at the end."""
    if lengths is None:
        return sequences.flip(0)
    times = torch.arange(len(sequences), device="cpu")[:, None]
    sources = to_device(torch.where(times < lengths, lengths - 1 - times, times), sequences.device)
    return sequences.gather(0, sources[..., None].expand_as(sequences))


def _packed_like(packed: PackedSequence, padded: Tensor, lengths: Tensor) -> PackedSequence:
    if packed.sorted_indices is not None:
        padded = padded.index_select(1, packed.sorted_indices)
    data = pack_padded_sequence(padded, lengths.sort(descending=True).values).data
    return PackedSequence(data, packed.batch_sizes, packed.sorted_indices, packed.unsorted_indices)
