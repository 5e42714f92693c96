"""A network is couplings × neurons × dynamics."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from ._support import checks as check
from ._support.checkpoint import Checkpointed
from ._support.precision import full_precision
from ._support.registration import Device
from ._support.representation import format_arguments
from ._support.tensors import is_finite
from ._support.tracing import COMPILES_RUNS, has_values, outside_graph
from .couplings import Couplings
from .couplings.batch import broadcast_state
from .couplings.bounds import bounded_terms
from .dynamics import Asynchronous, Continuous, Dynamics, timing
from .dynamics.temperature import flat_temperatures
from .errors import diverged
from .gradients import methods
from .hints import ArrayLike, Gradient, TensorOrNone
from .neurons import Binary, Neurons, Spherical
from .run.carry import Carry, Choice, LostCarry
from .run.loop import avoids_sync
from .run.plan import Plan
from .run.system import system_for
from .run.terms import Term, total_field
from .running import operator
from .running.call import Call, Options, Parts, check_clamp, check_parts, plan_under, run_flat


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
        engine: Which engine ran, in `.name`, and in `.declined` why each better one did not.
    """

    # Tools that map over a tuple build a new one from its five fields alone.
    carry: Carry | None = LostCarry()
    engine: Choice | None = None

    def _replace(self, **changes: Any) -> "Result":
        other = Result(**self._asdict() | changes)
        other.carry, other.engine = self.carry, self.engine
        return other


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
    _hook_names = ("deciding_field",)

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
        check_parts(neurons, dynamics, self.size, self.gradient)
        self._place(device, dtype)
        own_device, own_dtype = check.placement(couplings)
        self._register_bias(bias, own_device or check.device_for(bias, device), dtype or own_dtype)
        self._place(None, dtype)
        if own_device is not None:
            self.neurons.to(own_device)
            self.dynamics.to(own_device)

    def reset_parameters(self) -> None:
        """Draw the trained couplings anew, and set a trained bias to zero. Fixed data stays."""
        super().reset_parameters()
        if self.bias is not None and self._is_trained("bias"):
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
        call = Call(state, external, clamp, inputs, lengths, carry, temperature)
        options = Options(record, check.integer("every", every, 1), progress, callback, generator)
        if not torch.compiler.is_dynamo_compiling():
            return self._run(call, options)
        if operator.suits(
            self.couplings, self.neurons, self.dynamics, self.gradient, call, options
        ):
            return self._run(call, options, in_operator=True)
        fits = inputs is not None or self.dynamics.fits_in_graph()
        traceable = COMPILES_RUNS and fits and self.gradient != "implicit"
        plain = not (record or progress or callback or generator or carry) and temperature is None
        return (self._run if traceable and plain else outside_graph(self._run))(call, options)

    def field(self, state: ArrayLike, external: ArrayLike | None = None) -> Tensor:
        """`h = W s + bias + external`, `(..., N)`."""
        state, flat, drive = self._prepare(state, external)
        with full_precision(flat.device):
            terms = self.couplings._terms_for(state, flat.dtype)
            field = total_field(terms, flat, drive, exact=not self.neurons.smooth)
        return field.reshape(state.shape).to(state.dtype)

    def deciding_field(self, state: ArrayLike, external: ArrayLike | None = None) -> Tensor:
        """The field that an update follows, `(..., N)`, in single precision at least.

        It is `field`, except that `FastNeurons` give two-level neurons an energy difference.
        """
        state, flat, drive = self._prepare(state, external)
        with full_precision(flat.device):
            return system_for(self._plan(state, flat, drive, None)).field(flat).reshape(state.shape)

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
        state, flat, drive = self._prepare(state, external)
        with full_precision(flat.device):
            rows = flat.reshape(state.shape) if self.couplings._batch() else flat
            energy = self.couplings.energy(rows).reshape(flat.shape[0])
            own, weights = self._own_energy(state, flat, clamp), self.couplings.energy_weights()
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
        state, flat, drive = self._prepare(state, external)
        with torch.no_grad(), full_precision(flat.device):
            plan = self._plan(state, flat, drive, clamp)
            if flat.dtype != state.dtype and not self.neurons.discrete:
                plan = plan.replace(tol=max(plan.tol, 2 * torch.finfo(state.dtype).eps))
            return system_for(plan).is_fixed_point(flat).reshape(state.shape[:-1])

    def extra_repr(self) -> str:
        return format_arguments(self, bias=self.bias is not None or None)

    def _run(self, given: Call, options: Options, in_operator: bool = False) -> Result:
        if options.generator is not None:
            check.instance("generator", options.generator, torch.Generator, "torch.Generator()")
        lenient = self._is_lenient(given.state, given.external, given.inputs)
        state, call = self._flatten(given, lenient)
        with full_precision(call.state.device):
            terms = bounded_terms(self.couplings, state, call.state.dtype, self.neurons.discrete)
            source = timing.source_of(terms, self.neurons, self.dynamics, state)
            if call.carry is not None:
                cue = timing.resumed_cue(call.carry, source, state, call.state)
                call = Call(cue, *call[1:])
            wanted, dynamics = self._wants_gradient(terms, call), self.dynamics
            method = methods.choose(
                self.gradient,
                self.neurons,
                wanted,
                options.record,
                lambda: (
                    call.inputs is not None or bool(source[-1]) or self.couplings._is_directed()
                ),
            )
            parts = Parts(terms, self.neurons, dynamics, self.temperature_unit, method, lenient)
            if in_operator:
                ran = operator.run_in_operator(parts, call, options)
            else:
                ran = run_flat(parts, call, _for_flat_states(options, state), self.gradient, state)
        final, batch = _cast(ran.state, state.shape, state.dtype), state.shape[:-1]
        narrowed = final.dtype != call.state.dtype and not lenient and self._may_scan(call.state)
        if narrowed and not is_finite(final):
            raise diverged()
        trajectory = ran.trajectory
        if trajectory is not None:
            trajectory = trajectory.reshape(trajectory.shape[0], *state.shape).to(state.dtype)
        period, steps = _cast(ran.period, batch, torch.long), _cast(ran.steps, batch, torch.long)
        result = Result(final, period == 1, period, steps, trajectory)
        result.engine, result.carry = ran.engine, ran.carry
        if ran.carry is not None:
            ran.carry.source = source
        return result

    def _flatten(self, given: Call, lenient: bool) -> tuple[Tensor, Call]:
        """The checked state, and the call with a row for each sample and the bias added in."""
        state, cue, drive = self._prepare(given.state, given.external, lenient, running=True)
        inputs, lengths, temperature = given.inputs, given.lengths, given.temperature
        if inputs is not None:
            inputs = check.exact("inputs", inputs, cue.device, cue.dtype, finite=False)
            inputs = timing.flat_inputs(inputs, state, self.dynamics)
        if lengths is not None:
            lengths = timing.flat_lengths(lengths, inputs, state)
        if temperature is not None:
            temperature = flat_temperatures(temperature, state)
        clamp = self._flat_clamp(given.clamp, state)
        scan = not lenient and (cue.is_cpu or self.lenient is False)
        return state, Call(cue, drive, clamp, inputs, lengths, given.carry, temperature, scan)

    def _flat_clamp(self, clamp: Any, state: Tensor) -> Tensor | None:
        if clamp is None:
            return None
        return timing.per_sample("clamp", check.mask("clamp", clamp, state.device), state)

    def _own_energy(self, state: Tensor, flat: Tensor, clamp: Any) -> Tensor:
        if clamp is None:
            return self.neurons.energy(flat)
        held: Any = self._flat_clamp(clamp, state)
        check_clamp(held, self.neurons.rules())
        resting = self.neurons(torch.zeros_like(flat)).detach()
        return torch.where(held, 0, self.neurons.energy(torch.where(held, resting, flat)))

    def _wants_gradient(self, terms: list[Term], call: Call) -> bool:
        if not (torch.is_grad_enabled() or torch.jit.is_tracing()):
            return False
        carried = () if call.carry is None else call.carry.tensors.values()
        for source in (call.state, call.external, call.inputs, call.temperature, *carried):
            if source is not None and source.requires_grad:
                return True
        if any(own.requires_grad for own in check.tensors_of(self)):
            return True
        # A user's own part may close over tensors that no module lists.
        if self.neurons.rules().responses is None:
            return True
        if not self.couplings.opaque:
            return False
        with torch.random.fork_rng(devices=[]) if has_values(call.state) else nullcontext():
            return (
                not has_values(call.state)
                or total_field(terms, call.state, None, False).requires_grad
            )

    def _is_lenient(self, *inputs: Any) -> bool:
        if isinstance(self.lenient, bool):
            return self.lenient
        if any(isinstance(given, Tensor) and given.requires_grad for given in inputs):
            return True
        tensors = check.tensors_of(self.couplings)
        return any(isinstance(own, nn.Parameter) or own.requires_grad for own in tensors)

    def _may_scan(self, state: Tensor) -> bool:
        # A compiler must not read the schedule here, or each temperature would need a new graph.
        if self.lenient is False or state.is_cpu or not has_values(state):
            return has_values(state)
        return not avoids_sync(state, self.dynamics._for_call(None, None)[2])

    def _prepare(
        self, state: Any, external: Any, lenient: bool | None = None, running: bool = False
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The checked state, its flat form in working precision, and the total input."""
        lenient = self._is_lenient(state, external) if lenient is None else lenient
        device, own_dtype = check.placement(self)
        state = check.real("state", state, device)
        scans = not lenient and (self._may_scan(state) if running else has_values(state))
        if scans:
            check.finite("state", state)
        if state.dtype == torch.bool and len(self.neurons.levels) == 2:
            state = check.booleans_as_levels("state", state, self.neurons.levels).to(own_dtype)
        if not state.is_floating_point():
            state = state.to(own_dtype or torch.get_default_dtype())
        size = self.size
        check.ends_with("state", state, (size,))
        state = broadcast_state(state, self.couplings._batch())
        samples = math.prod(state.shape[:-1])
        dtype = check.working_dtype(state.dtype, own_dtype)
        drive = None if self.bias is None else self._read("bias").to(dtype).expand(1, size)
        if external is not None:
            if not isinstance(external, Tensor):
                external = check.exact("external", external, state.device, dtype)
            given = timing.per_sample(
                "external",
                (check.tensor if scans else check.real)("external", external, state.device),
                state,
            )
            drive = given.to(dtype) if drive is None else drive + given.to(dtype)
        return state, _cast(state, (samples, size), dtype), drive

    def _plan(self, state: Tensor, flat: Tensor, drive: Tensor | None, clamp: Any) -> Plan:
        terms = bounded_terms(self.couplings, state, flat.dtype, self.neurons.discrete)
        clamp = self._flat_clamp(clamp, state)
        return plan_under(self.dynamics, terms, self.neurons, drive=drive, clamp=clamp)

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
        self._register_tensor(
            "bias",
            bias if isinstance(bias, nn.Parameter) else bias.expand(self.size),
            device=device,
        )


def _cast(value: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Reshape and cast only if needed: on a small network, even idle calls dominate the time."""
    value = value if value.shape == shape else value.reshape(shape)
    return value if value.dtype == dtype else value.to(dtype)


def _for_flat_states(options: Options, state: Tensor) -> Options:
    if (callback := options.callback) is None:
        return options
    return options._replace(
        callback=lambda flat: callback(flat.reshape(state.shape).to(state.dtype, copy=True))
    )
