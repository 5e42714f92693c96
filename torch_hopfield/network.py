"""A network is couplings × neurons × dynamics."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
from .couplings.bounds import bounded_terms
from .dynamics import Asynchronous, Continuous, Dynamics, System, timing
from .errors import diverged
from .gradients import choice
from .hints import ArrayLike, Gradient, TensorOrNone
from .neurons import Binary, Neurons
from .run.carry import Carry, Choice
from .run.loop import Callback, Outcome, avoids_sync
from .run.plan import Plan, plan_for
from .run.system import system_for
from .run.terms import total_field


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

    carry: Carry | None = None
    engine: Choice | None = None

    def _replace(self, **changes: Any) -> "Result":
        other = Result(**self._asdict() | changes)
        other.carry, other.engine = self.carry, self.engine
        return other


class _Watching(NamedTuple):
    record: bool
    progress: bool
    callback: Callable[[Tensor], Any] | None
    every: int


class HopfieldNetwork(Checkpointed):
    """Neurons that follow the field `h = W s + bias + external`.

    Args:
        couplings: W.
        neurons: `Binary()` by default.
        dynamics: By default `Asynchronous()`, or `Continuous()` if all neurons are graded.
        bias: A number or `(N,)`. An `nn.Parameter` is trained, and True makes one of zeros.
        gradient: "unrolled" differentiates every step. "implicit" differentiates the fixed point,
            in memory that does not depend on the steps. Both need graded neurons.
            "straight-through" leaves a discrete run exact and differentiates smooth stand-ins for
            its first and last update. "auto" is "unrolled" for graded neurons, and otherwise
            "straight-through".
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
            dynamics = Continuous() if neurons.smooth else Asynchronous()
        check.instance("dynamics", dynamics, Dynamics, "hop.Asynchronous()")
        self.couplings, self.neurons, self.dynamics = couplings, neurons, dynamics
        self.gradient = check.choice("gradient", gradient, choice.GRADIENTS)
        if lenient is not None:
            check.instance("lenient", lenient, bool, "True")
            self.lenient = lenient
        self._check_parts(dynamics)
        self._place(device, dtype)
        own_device, own_dtype = check.placement(couplings)
        self._register_bias(bias, own_device or check.device_for(bias, device), dtype or own_dtype)
        self._place(None, dtype)
        if own_device is not None:
            self.neurons.to(own_device)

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
    ) -> Tensor:
        """The final state of `run`."""
        # A subclass's `run` may lack this argument.
        driven: dict[str, Any] = {} if inputs is None else {"inputs": inputs}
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

        Examples:
            >>> halving = hop.Dense([[0.5]])
            >>> echo = hop.HopfieldNetwork(halving, hop.Graded("relu"), hop.Synchronous())
            >>> echo.run(torch.zeros(1), inputs=[[4], [0], [1]], record=True).trajectory.flatten()
            tensor([0., 4., 2., 2.])
        """
        traceable = COMPILES_RUNS and self.dynamics.fits_in_graph() and self.gradient != "implicit"
        plain = not (record or progress or callback or generator or carry) and temperature is None
        run = self._run if traceable and plain else outside_graph(self._run)
        watching = _Watching(record, progress, callback, check.integer("every", every, 1))
        return run(state, external, clamp, generator, inputs, carry, temperature, watching)

    def field(self, state: ArrayLike, external: ArrayLike | None = None) -> Tensor:
        """`h = W s + bias + external`, `(..., N)`."""
        state, flat, drive = self._prepare(state, external)
        with full_precision(flat.device):
            terms = self.couplings.terms(flat.dtype)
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
            energy = self.couplings.energy(flat)
            own = self._own_energy(state, flat, clamp) / self.dynamics.tau
            own = own if drive is None else own - drive * flat
            weights = self.couplings.energy_weights()
            energy = energy + (own if weights is None else own * weights).sum(-1)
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

    def _run(
        self,
        state: Any,
        external: Any,
        clamp: Any,
        generator: torch.Generator | None,
        inputs: Any,
        carry: Carry | None,
        temperature: Any,
        watching: "_Watching",
    ) -> Result:
        if generator is not None:
            check.instance("generator", generator, torch.Generator, "torch.Generator()")
        lenient, dynamics = self._is_lenient(state, external, inputs), self.dynamics
        state, cue, drive = self._prepare(state, external, lenient, running=True)
        if inputs is not None:
            scan = not lenient and (cue.is_cpu or self.lenient is False)
            inputs = check.exact("inputs", inputs, cue.device, cue.dtype, finite=scan)
            inputs = timing.flat_inputs(inputs, state, dynamics)
        if temperature is not None:
            temperature = timing.flat_temperatures(temperature, state)
        settings, temperatures, stop_early = dynamics._for_call(inputs, temperature)
        if temperature is None:
            timing.warn_if_meant_per_sample(dynamics, temperatures.steps, state)
        self._check_parts(settings)
        with full_precision(cue.device):
            unit = self.temperature_unit if self.temperature_unit != 1 and settings.heated else 1
            plan = self._plan(
                state,
                cue,
                drive,
                clamp,
                unit,
                generator=generator,
                inputs=inputs if inputs is None or unit == 1 else inputs / unit,
                temperatures=temperatures,
                stop_early=stop_early,
                every=watching.every,
                lenient=lenient,
            )
            source = timing.source_of(plan, dynamics, state)
            if carry is not None:
                plan, cue = timing.resume(plan, carry, source, state, cue)
            system = system_for(plan)
            system._call_temperature = temperature
            outcome, trajectory = self._watch(system, state, cue, watching)
        report = system._report
        if report.engine is None and (source[-1] or carry or settings is not dynamics):
            raise ValueError(
                f"{type(dynamics).__name__} has its own run(), which knows nothing of inputs=, "
                "carry=, temperature=, delays or filters; implement step() instead"
            )
        final, batch = _cast(outcome[0], state.shape, state.dtype), state.shape[:-1]
        narrowed = final.dtype != cue.dtype and not lenient and self._may_scan(cue)
        if narrowed and not is_finite(final):
            raise diverged()
        if trajectory is not None:
            trajectory = trajectory.reshape(trajectory.shape[0], *state.shape).to(state.dtype)
        period, steps = _cast(outcome[1], batch, torch.long), _cast(outcome[2], batch, torch.long)
        result = Result(final, period == 1, period, steps, trajectory)
        result.engine, result.carry = report.engine, report.carry
        if result.carry is not None:
            result.carry.source = source
        return result

    def _watch(
        self, system: System, state: Tensor, cue: Tensor, watching: "_Watching"
    ) -> tuple[Outcome, Tensor | None]:
        """Run with the gradient that this call needs, and show the steps."""
        (record, progress, callback, every), plan = watching, system._plan
        method = choice.choose(self.gradient, self.neurons, self._wants_gradient(plan, cue), record)
        callbacks: list[Callback] = []
        if callback is not None:
            # Whatever the callback changes in place, the run goes on as it began.
            own = (
                None if given is None else given.clone() for given in (system.drive, system.clamp)
            )
            (system.drive, system.clamp), cue = own, cue.clone()
            callbacks.append(
                lambda flat: callback(flat.reshape(state.shape).to(state.dtype, copy=True))
            )
        if not progress:
            return choice.run_with(method, self.dynamics, system, cue, record, callbacks)
        with _progress_bar(plan.temperatures.steps, every) as tick:
            return choice.run_with(method, self.dynamics, system, cue, record, [*callbacks, tick])

    def _own_energy(self, state: Tensor, flat: Tensor, clamp: Any) -> Tensor:
        if clamp is None:
            return self.neurons.energy(flat)
        held = timing.per_sample("clamp", check.mask("clamp", clamp, state.device), state)
        resting = self.neurons(torch.zeros_like(flat)).detach()
        return torch.where(held, 0, self.neurons.energy(torch.where(held, resting, flat)))

    def _wants_gradient(self, plan: Plan, cue: Tensor) -> bool:
        # A user's own part may close over tensors that no module lists.
        if plan.rules.responses is None or self.couplings.opaque:
            return True
        carried = () if plan.carry is None else plan.carry.tensors.values()
        sources = (cue, plan.drive, plan.inputs, *carried, *check.tensors_of(self))
        return any(source is not None and source.requires_grad for source in sources)

    def _is_lenient(self, *inputs: Any) -> bool:
        if isinstance(self.lenient, bool):
            return self.lenient
        if any(isinstance(given, Tensor) and given.requires_grad for given in inputs):
            return True
        return any(isinstance(own, nn.Parameter) for own in check.tensors_of(self.couplings))

    def _may_scan(self, state: Tensor) -> bool:
        if self.lenient is False or state.is_cpu:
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
        samples = math.prod(check.ends_with("state", state, (size,)))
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

    def _plan(
        self,
        state: Tensor,
        flat: Tensor,
        drive: Tensor | None,
        clamp: Any,
        unit: float = 1,
        **fields: Any,
    ) -> Plan:
        if clamp is not None:
            clamp = timing.per_sample("clamp", check.mask("clamp", clamp, state.device), state)
        neurons, dynamics = self.neurons, self.dynamics
        terms = bounded_terms(self.couplings, flat, neurons.discrete)
        if unit != 1:
            terms = [term.scaled(1 / unit) for term in terms]
            drive = None if drive is None else drive / unit
        tol, singly, tau = dynamics.tol, not dynamics.simultaneous, dynamics.tau
        return plan_for(terms, neurons, tol, singly, drive=drive, clamp=clamp, tau=tau, **fields)

    def _check_parts(self, dynamics: Dynamics) -> None:
        neurons, size = self.neurons, self.size
        neurons.check_size(size)
        dynamics.check_size(size)
        dynamics.check_neurons(neurons)
        choice.check_gradient(self.gradient, neurons, dynamics)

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


@contextmanager
def _progress_bar(steps: int, every: int) -> Iterator[Callback]:
    from tqdm.auto import tqdm

    with tqdm(total=steps, unit="step") as bar:
        yield lambda _: bar.update(every)
        bar.total = bar.n
