"""A network is couplings × neurons × dynamics."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from ._support import checks as check
from ._support.checkpoint import Checkpointed
from ._support.precision import full_precision, keep_full_precision, start_of_graph
from ._support.registration import Device
from ._support.representation import format_arguments
from ._support.tensors import is_finite
from ._support.tracing import COMPILES_RUNS, has_values, is_tracing, outside_graph
from ._support.trials import trial
from .compile import run_operator
from .couplings import Couplings
from .couplings.bounds import bounded_terms
from .dynamics import Asynchronous, Continuous, Dynamics
from .dynamics.execution import is_at_rest
from .errors import diverged
from .gradients import methods
from .hints import ArrayLike, Gradient, TensorOrNone
from .likelihood import path_log_prob
from .neurons import Binary, Neurons, Spherical
from .planning import arguments, cache, planner, sequences
from .planning.arguments import Call, Layout, cast
from .run.carry import Carry, Choice, LostCarry
from .run.loop import FlatResult
from .run.plan import Callback, Plan
from .run.terms import Term, total_field


class _Fields(NamedTuple):
    state: Tensor
    converged: Tensor
    period: Tensor
    steps: Tensor
    trajectory: TensorOrNone


class Result(_Fields):
    """What a run gives. `converged`, `period` and `steps` have one entry per sample.

    It unpacks into its first five attributes.

    Attributes:
        state: The final activities, in the shape of the cue.
        converged: Whether the sample is at a verified fixed point.
        period: 1 at a fixed point, 2 in a two-cycle, 0 if unknown.
        steps: The steps taken, including the one that showed that nothing moves any more.
        trajectory: With `record=True`, the cue and the state after each `every` steps,
            `(steps.max() // every + 1, ..., N)`. A sample that has stopped repeats its last state.
        carry: What the next run needs to go on from here; see `Carry`.
        engine: Which engine ran, in `.name` and more finely in `.variant`, and in `.declined` why
            each better one did not.
    """

    @property
    def carry(self) -> Carry | None:
        return self._hop_carry

    @carry.setter
    def carry(self, carry: Carry | None) -> None:
        self._hop_carry = carry

    @property
    def engine(self) -> Choice | None:
        return self._hop_engine

    @engine.setter
    def engine(self, engine: Choice | None) -> None:
        self._hop_engine = engine

    def _replace(self, **changes: Any) -> "Result":
        other = Result(**self._asdict() | changes)
        other._hop_carry, other._hop_engine = self._hop_carry, self._hop_engine
        return other

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in ("_hop_carry", "_hop_engine"):
                raise AttributeError(f"a Result has no attribute {name!r}")
            # Up to torch 2.11, the compiler overlooks the attributes of a tuple from outside.
            return outside_graph(_attribute_of)(self, name)


def _attribute_of(result: Result, name: str) -> Any:
    # Tools that map over a tuple build a new one from its five fields alone.
    default = LostCarry() if name == "_hop_carry" else None
    return vars(result).get(name, vars(result).get(name.removeprefix("_hop_"), default))


class HopfieldNetwork(Checkpointed):
    """Neurons that follow the field `h = W s + bias + external`.

    Args:
        couplings: W.
        neurons: `Binary()` by default.
        dynamics: By default `Asynchronous()`, or `Continuous()` if all neurons are graded and
            not `Spherical`.
        bias: A number or `(N,)`. An `nn.Parameter` is trained, and True makes one of zeros.
        gradient: "unrolled" differentiates every step. "implicit" differentiates the fixed point,
            in memory that does not depend on the steps. Both need graded neurons.
            For discrete ones the run stays exact: "stepwise" differentiates a smooth stand-in for
            every update, and "straight-through" for the first and the last alone. "auto" is
            "unrolled" for graded neurons. For discrete ones it is "stepwise" where the path matters
            (with inputs, delays or nonsymmetric couplings), and otherwise "straight-through".
        lenient: True lets NaN and infinity in the input pass, in their own sample, as `nn.Linear`
            does. False refuses them. None lets them pass in training: if the couplings have
            parameters, or the input requires a gradient.
        device: Where to move the parts; by default they stay where the couplings are.
        dtype: The floating type to give them.

    Attributes:
        temperature_unit: The energy that a temperature of 1 stands for.

    Examples:
        >>> network = hop.HopfieldNetwork(hop.Hebbian([[1, 1, -1, -1]]))
        >>> network(torch.tensor([1.0, 0.0, -1.0, -1.0]))
        tensor([ 1.,  1., -1., -1.])
    """

    bias: Tensor | None
    lenient: bool | None = None
    temperature_unit: float = 1.0
    _hop_hook_names = ("deciding_field",)

    def __init__(
        self,
        couplings: Couplings,
        neurons: Neurons | None = None,
        dynamics: Dynamics | None = None,
        *,
        bias: ArrayLike | None = None,
        gradient: Gradient = "auto",
        lenient: bool | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check.instance("couplings", couplings, Couplings, "hop.Dense(weight)")
        neurons = Binary() if neurons is None else neurons
        check.instance("neurons", neurons, Neurons, "hop.Binary()")
        if dynamics is None:
            graded = neurons.smooth and not isinstance(neurons, Spherical)
            dynamics = Continuous() if graded else Asynchronous()
        check.instance("dynamics", dynamics, Dynamics, "hop.Asynchronous()")
        self.couplings, self.neurons, self.dynamics = couplings, neurons, dynamics
        self.gradient = check.choice("gradient", gradient, methods.GRADIENTS)
        if lenient is not None:
            check.instance("lenient", lenient, bool, "True")
            self.lenient = lenient
        planner.check_parts(neurons, dynamics, self.size, self.gradient)
        self._hop_place(device, dtype)
        own_device, own_dtype = check.placement(couplings)
        self._register_bias(bias, own_device or check.device_for(bias, device), dtype or own_dtype)
        self._hop_place(None, dtype)
        for part in (neurons, dynamics):
            # Under a default device, the compiler cannot trace `to`.
            if own_device is not None and (check.tensors_of(part) or not is_tracing()):
                part.to(own_device)

    def reset_parameters(self) -> None:
        """Draw the trained couplings anew, and set a trained bias to zero. Fixed data stays."""
        super().reset_parameters()
        if self.bias is not None and self._hop_is_trained("bias"):
            nn.init.zeros_(self.bias)

    @property
    def size(self) -> int:
        """The number of neurons, N."""
        return self.couplings.size

    def forward(
        self,
        state: ArrayLike,
        *,
        external: ArrayLike | None = None,
        clamp: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
    ) -> Tensor:
        """The final state of `run`."""
        if runs_plainly(self):
            return self._run(Call(state, external, clamp, inputs, lengths, states_only=True)).state
        # A subclass's `run` may lack these arguments.
        driven: dict[str, Any] = {} if inputs is None else {"inputs": inputs}
        if lengths is not None:
            driven["lengths"] = lengths
        return self.run(state, external=external, clamp=clamp, **driven).state

    if TYPE_CHECKING:
        __call__ = forward

    def run(
        self,
        state: ArrayLike,
        *,
        external: ArrayLike | None = None,
        clamp: ArrayLike | None = None,
        record: bool = False,
        generator: torch.Generator | None = None,
        progress: bool = False,
        callback: Callable[[Tensor], Any] | None = None,
        inputs: ArrayLike | None = None,
        carry: Carry | None = None,
        temperature: ArrayLike | None = None,
        every: int = 1,
        lengths: ArrayLike | None = None,
    ) -> Result:
        """Run the dynamics from `state`, which is left unchanged.

        Args:
            state: The cue, `(..., N)`, with any finite entries. In a ±1 cue, 0 means unknown.
            external: Input added to the field, broadcast to the state.
            clamp: A boolean mask, broadcast to the state. True holds a neuron at its cue.
            record: Keep the trajectory.
            generator: The source of all randomness; torch's global one by default.
            progress: Show a progress bar.
            callback: Called with the state after every step, to measure a run too long to record.
            inputs: `(steps, ..., N)`: step t adds `inputs[t]` to the field. The run then takes
                exactly these steps.
            carry: The `carry` of an earlier result. Pass it with that result's state to go on as
                if the run had not stopped. Without it, `Continuous` loses the potentials, and
                delayed or filtered couplings start from silence.
            temperature: One for each sample, broadcast to the batch, in place of the dynamics' own.
            every: Record, and call back, only after each so many steps.
            lengths: For padded `inputs`, how many count for each sample, broadcast to the batch.
                The sample then stays as it is, and later inputs may hold anything, also NaN. As
                for `pack_padded_sequence`, keep them on the CPU to spare a GPU a wait.

        Examples:
            >>> halving = hop.Dense([[0.5]])
            >>> echo = hop.HopfieldNetwork(halving, hop.Graded("relu"), hop.Synchronous())
            >>> echo.run(torch.zeros(1), inputs=[[4], [0], [1]], record=True).trajectory.flatten()
            tensor([0., 4., 2., 2.])
        """
        given = state, external, clamp, inputs, lengths, carry, temperature
        call = Call(*given, record, every, progress, callback, generator)
        if not torch.compiler.is_dynamo_compiling():
            return self._run(call)
        if run_operator.accepts(self.couplings, self.neurons, self.dynamics, self.gradient, call):
            return self._run(call, in_operator=True)
        fits = inputs is not None or self.dynamics.fits_in_graph()
        traceable = COMPILES_RUNS and fits and self.gradient != "implicit"
        plain = not (record or progress or callback or generator or carry) and temperature is None
        return (self._run if traceable and plain else outside_graph(self._run))(call)

    def field(self, state: ArrayLike, external: ArrayLike | None = None) -> Tensor:
        """`h = W s + bias + external`, `(..., N)`."""
        state, (flat, drive, *_) = self._hop_flat_call(state, external)
        with full_precision(flat.device):
            terms = self.couplings._hop_terms_for(state.shape, flat.dtype)
            field = total_field(terms, flat, drive, exact=not self.neurons.smooth)
        return field.reshape(state.shape).to(state.dtype)

    def deciding_field(self, state: ArrayLike, external: ArrayLike | None = None) -> Tensor:
        """The field that an update follows, `(..., N)`, in single precision at least.

        It is `field`, except that `FastNeurons` give two-level neurons an energy difference.
        """
        state, call = self._hop_flat_call(state, external)
        with full_precision(state.device):
            return self._hop_plan(state, call).field(call.state).reshape(state.shape)

    def energy(
        self, state: ArrayLike, external: ArrayLike | None = None, clamp: ArrayLike | None = None
    ) -> Tensor:
        """`E = −½ sᵀWs − Iᵀs + (1/τ) Σ G(s_i)` with I = bias + external: `(..., N)` to `(...)`.

        It is given in single precision at least. A run at temperature T samples
        `exp(−E / (T · temperature_unit))`. That unit is 1, except in a memory whose two levels are
        not 2 apart: for 0 and 1 it is ¼.

        G is infinite outside the neurons' range. `clamp` leaves it out for the neurons that a run
        holds, where it is a constant.

        Raises:
            ValueError: If the couplings have no Lyapunov function.
        """
        state, (flat, drive, held, *_) = self._hop_flat_call(state, external, clamp)
        with full_precision(flat.device):
            rows = flat.reshape(state.shape) if self.couplings._hop_batch() else flat
            energy = self.couplings.energy(rows).reshape(flat.shape[0])
            own, weights = self._hop_own_energy(flat, held), self.couplings.energy_weights()
            own = own if self.dynamics.tau == 1 else own / self.dynamics.tau
            if weights is not None:
                own, drive = own * weights, None if drive is None else drive * weights
            energy = energy + own.sum(-1)
            if drive is not None:
                shared = has_values(drive) and len(drive) == 1
                energy = energy - (flat @ drive[0] if shared else (flat * drive).sum(-1))
        return energy.reshape(state.shape[:-1])

    def is_fixed_point(
        self, state: ArrayLike, external: ArrayLike | None = None, clamp: ArrayLike | None = None
    ) -> Tensor:
        """Whether no free neuron would move at zero temperature: `(..., N)` to `(...)`."""
        state, call = self._hop_flat_call(state, external, clamp)
        with torch.no_grad(), full_precision(state.device):
            plan, flat = self._hop_plan(state, call), call.state
            if flat.dtype != state.dtype and not self.neurons.discrete:
                plan = plan.replace(tol=max(plan.tol, 2 * torch.finfo(state.dtype).eps))
            with trial(*plan.user_modules()):
                return is_at_rest(self.dynamics, plan, flat).reshape(state.shape[:-1])

    def log_prob(
        self,
        trajectory: ArrayLike,
        *,
        inputs: ArrayLike | None = None,
        external: ArrayLike | None = None,
        clamp: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        temperature: ArrayLike | None = None,
    ) -> Tensor:
        """`Σ_t Σ_i ln P(s_i(t + 1) | h_i(t))`: the log-probability of a path, given its start.

        It needs discrete neurons above zero temperature, under `Synchronous`, `Blocks` or
        `Asynchronous` with a fixed order. A path on which a held neuron moves gets −∞. The other
        arguments are those of the `run` that would take the path.

        Args:
            trajectory: `(steps + 1, ..., N)`: the start and every step, as `record=True` gives
                them. It is data, so no gradient flows into it.

        Returns:
            `(...)`, in single precision at least.

        Examples:
            >>> tosses = hop.Synchronous(temperature=1.0)
            >>> coins = hop.HopfieldNetwork(hop.Dense([[0.0]]), dynamics=tosses)
            >>> coins.log_prob([[1], [-1], [-1], [1]]).exp()
            tensor(0.1250)
        """
        given = Call(None, external, clamp, inputs, lengths, None, temperature)
        return path_log_prob(self, trajectory, given)

    def extra_repr(self) -> str:
        return format_arguments(self, bias=self.bias is not None or None)

    def _run(self, original: Call, in_operator: bool = False) -> Result:
        key, template = cache.look_up(self, original)
        given, layout = (
            (original, template.layout) if template else arguments.checked(self, original)
        )
        call, dtype = arguments.flattened(self, given, layout), given.state.dtype
        if given.callback is not None:
            call = call._replace(callback=_for_flat_states(given.callback, layout.shape, dtype))
        neurons, dynamics, unit = self.neurons, self.dynamics, self.temperature_unit
        with full_precision(call.state.device):
            start = start_of_graph()
            terms = bounded_terms(self.couplings, call.state, layout.shape, neurons.discrete)
            source = (
                template.source
                if template
                else sequences.source_of(terms, neurons, dynamics, layout.shape)
            )
            if call.carry is not None:
                call = Call(sequences.resumed_cue(call.carry, source, dtype, call.state), *call[1:])
            if in_operator:
                gradient = planner.gradient_for(self, terms, call, in_operator)
                ran = run_operator.run(terms, neurons, dynamics, call, gradient, unit, layout)
            else:
                if template is None:
                    template = cache.Template(
                        layout, self._hop_settings(terms, call, layout), source
                    )
                    if key is not None:
                        cache.keep(key, self, original, template)
                ran = planner.run_flat(
                    terms, neurons, dynamics, call, template.settings, unit, layout.scans_inputs
                )
        if start is not None:
            carried = () if ran.carry is None else ran.carry.tensors.values()
            keep_full_precision(start, ran.state, ran.trajectory, *carried)
        if ran.carry is not None:
            ran.carry.source = source
        return _shaped(ran, layout, dtype)

    def _hop_settings(self, terms: list[Term], call: Call, layout: Layout) -> dict[str, Any]:
        if call.temperature is None:
            planner.warn_if_meant_per_sample(self.dynamics, layout.shape[:-1])
        gradient = planner.gradient_for(self, terms, call)
        return planner.settings_for(
            self.neurons, self.dynamics, call, gradient, layout.lenient, self.gradient
        )

    def _hop_flat_call(self, state: Any, external: Any, clamp: Any = None) -> tuple[Tensor, Call]:
        """The checked and broadcast state, and the flat call."""
        given, layout = arguments.checked(self, Call(state, external, clamp), running=False)
        state = (
            given.state if given.state.shape == layout.shape else given.state.expand(layout.shape)
        )
        return state, arguments.flattened(self, given, layout)

    def _hop_plan(self, state: Tensor, call: Call) -> Plan:
        terms = bounded_terms(self.couplings, call.state, state.shape, self.neurons.discrete)
        return planner.plan_at_rest(terms, self.neurons, self.dynamics, call)

    def _hop_own_energy(self, flat: Tensor, held: Tensor | None) -> Tensor:
        if held is None:
            return self.neurons.energy(flat)
        planner.check_clamp(held, self.neurons.rules())
        resting = self.neurons(torch.zeros_like(flat)).detach()
        return torch.where(held, 0, self.neurons.energy(torch.where(held, resting, flat)))

    def _register_bias(self, bias: Any, device: torch.device, dtype: torch.dtype | None) -> None:
        if bias is True:
            bias = nn.Parameter(torch.zeros(self.size, device=device, dtype=dtype))
        if bias is None or bias is False:
            self.register_buffer("bias", None)
            return
        bias = check.secondary_data("bias", bias, dtype)
        if bias.shape not in ((), (self.size,)):
            raise ValueError(
                f"bias must be a number or have shape ({self.size},), got {tuple(bias.shape)}; "
                "pass input that differs between samples as external="
            )
        self._hop_register_tensor(
            "bias",
            bias if isinstance(bias, nn.Parameter) else bias.expand(self.size),
            device=device,
        )


def runs_plainly(network: HopfieldNetwork) -> bool:
    """Whether a caller that needs only the final states may skip `run`, which gives more."""
    own = type(network).run is not HopfieldNetwork.run or "run" in network.__dict__
    return not (own or torch.compiler.is_dynamo_compiling())


def _shaped(ran: FlatResult, layout: Layout, dtype: torch.dtype) -> Result:
    """The result in the shape and the type of the cue."""
    shape, batch, trajectory = layout.shape, layout.shape[:-1], ran.trajectory
    final = cast(ran.state, shape, dtype)
    if dtype != layout.dtype and layout.scans and not is_finite(final):
        raise diverged()
    if ran.period is None:
        result = tuple.__new__(Result, (final, None, None, None, None))
    else:
        if trajectory is not None:
            trajectory = trajectory.reshape(trajectory.shape[0], *shape).to(dtype)
        period, steps = cast(ran.period, batch, torch.long), cast(ran.steps, batch, torch.long)
        result = Result(final, period == 1, period, steps, trajectory)
    result._hop_engine, result._hop_carry = ran.engine, ran.carry
    return result


def _for_flat_states(callback: Callback, shape: torch.Size, dtype: torch.dtype) -> Callback:
    return lambda flat: callback(flat.reshape(shape).to(dtype, copy=True))
