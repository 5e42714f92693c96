import math
import warnings
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Literal

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import full_precision
from .._support.registration import Device
from .._support.subclassing import hook
from .._support.tracing import has_values, outside_graph
from ..couplings import Couplings, Dense, Hebbian, Transformation, Warp
from ..couplings.batch import require_single
from ..couplings.locking import Locking, standardised
from ..couplings.sharp import Sharp
from ..dynamics import Dynamics, Synchronous
from ..dynamics.odometer import Odometer
from ..errors import HopfieldWarning
from ..hints import ArrayLike
from ..network import HopfieldNetwork, Result
from ..neurons import Binary, Graded, Neurons
from .attractor import AttractorMemory
from .base import Recognition
from .paths import along_path, correlations_along_path, overlaps_along_path

SETTLING_STEPS = 20
MAX_PATH = 1 << 22


class InvariantMemory(AttractorMemory):
    """Invariant recognition by dynamics: `h = memory(s) + strength · T s`, all neurons at once.

    T carries the state along its orbit until a stored pattern pulls harder, and then it locks on.
    The gradient follows the cue back through those moves. With graded neurons the patterns are
    grey, and the one whose correlation with the state passes `threshold` takes the place of T.

    Args:
        shape: The shape of one pattern.
        transformation: A `Transformation`, a `Warp`, other couplings, or a matrix from
            `rules.transformation`. It is shared if it can be trained, and else copied. The
            `Transformation`s of a list take turns as the digits of an odometer do, the first the
            fastest, and so visit every product.
        strength: The weight of T. The default of ½ is the best. Grey patterns need 1.
        max_steps: By default the length of the orbit, at most N for each generator, plus 20.
        rule: "hebb" needs few uncorrelated ±1 patterns (about N/100), and takes up to 25% noise.
            Under "sharp" a pattern pulls only once its correlation with the state reaches
            `threshold`. That suits any number of correlated patterns, such as images, but takes
            little noise.
        threshold: That correlation. Under "hebb" it is what a cue needs in order to be accepted as
            a pattern that also attracts unrelated states. It is 0.9 by default, and 0.86 for grey
            patterns.
        neurons: `Binary()` by default. `Graded("identity")` takes grey patterns, under "sharp".
        dynamics: `Synchronous` dynamics. Above zero temperature a travelling state fades, so it
            must lock on early: at T = 0.2, within 25 steps for 3 patterns, and 10 for 10.

    Examples:
        >>> pattern = hop.patterns.random(1, 256)[0]
        >>> memory = hop.InvariantMemory(256, hop.Transformation.shift(256, 1)).store(pattern)
        >>> found = memory.recognize(pattern.roll(-7))
        >>> found.index, found.steps
        (tensor(0), tensor(7))
    """

    rule, threshold = "hebb", 0.9
    _hop_hook_names = ("generators",)

    def __init__(
        self,
        shape: int | Sequence[int],
        transformation: Couplings | Tensor | Sequence[Transformation],
        *,
        strength: float | None = None,
        max_steps: int | None = None,
        rule: Literal["hebb", "sharp"] = "hebb",
        threshold: float | None = None,
        neurons: Neurons | None = None,
        dynamics: Dynamics | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        generators = _generators(transformation)
        where = check.placement(generators[0])[0] if device is None else device
        grey = _are_grey(neurons, rule, strength, len(generators))
        super().__init__(shape, () if grey else (-1.0, 1.0), device=where, dtype=dtype)
        if strength is None:
            strength = 1.0 if grey else 0.5
        if threshold is None:
            threshold = 0.86 if grey else 0.9
        for generator in generators:
            if generator.size != self.size:
                raise ValueError(
                    f"the transformation acts on {generator.size} neurons but shape {self.shape} "
                    f"has {self.size}; build it for the same shape"
                )
            generator._hop_place(device, dtype)
        self.rule = check.choice("rule", rule, ("hebb", "sharp"))
        self.strength = check.positive("strength", strength)
        self.threshold = check.number("threshold", check.positive("threshold", threshold), most=1)
        if rule == "sharp" and not grey and self.strength >= 1:
            raise ValueError(f"no pattern can hold against strength={strength}; use less than 1")
        # The network owns it from here on; registering it twice would save it twice.
        self._first_transformation = generators[:1]
        self._connect(neurons, _dynamics(dynamics, max_steps, generators, self.strength))

    @property
    def transformation(self) -> Couplings:
        """The first generator."""
        path = "couplings.parts.1.couplings" if self.alphabet else "couplings.transformation"
        return self.network.get_submodule(path)  # type: ignore[return-value]

    @property
    def generators(self) -> list[Couplings]:
        return [self.transformation, *getattr(self.network.dynamics, "wheels", ())]

    def recognize(
        self,
        cue: ArrayLike,
        known: ArrayLike | None = None,
        *,
        min_overlap: float | None = None,
        generator: torch.Generator | None = None,
    ) -> Recognition:
        """The pattern that each cue locks on, and how far along its path the cue matches it best.

        `steps` is the k with `Tᵏ cue ≈ pattern`. For several generators it counts along their
        common path, and `shift` has each one's share: `… T₂^shift[1]`, and then `T₁^shift[0]`.
        """
        cue = self._hop_with_unknown_neutral(cue, known)
        result = self.run(cue, generator=generator)
        if not self.alphabet:
            return self._hop_recognize_grey(cue, result, min_overlap)
        found = self._identify(result.state, min_overlap, known)
        index, patterns = found.index.flatten(), self.patterns.flatten(1).float()
        moved, target = (
            self._flat(cue).detach().float().reshape(-1, self.size).sign(),
            patterns[index],
        )
        lengths = _lengths(hook(self, "generators"))
        count = min(math.prod(lengths), self.network.dynamics.max_steps)
        if not _is_index_map(self.transformation):
            count = int(result.steps.max()) if len(moved) and has_values(moved) else 1
        overlap, steps = overlaps_along_path(
            hook(self, "generators"), lengths, moved, target, count
        ).max(-1)
        # Some patterns attract unrelated states too. For those, the cue itself must match.
        match = _correlation(overlap / self.size, moved, target)
        needs_match = (self.rule == "sharp") | self._hop_attracts_anything(patterns)[index]
        refused = (index >= 0) & needs_match & (match < self.threshold - 1e-6)
        index = torch.where(refused, -1, index)
        shares = [steps // math.prod(lengths[:k]) % length for k, length in enumerate(lengths)]
        batch, missed = found.index.shape, index < 0
        return Recognition(
            index.reshape(batch),
            found.state,
            torch.where(refused, match, found.overlap.flatten()).reshape(batch),
            steps.masked_fill(missed, -1).reshape(batch),
            shift=torch.stack(shares, -1)
            .masked_fill(missed[:, None], -1)
            .reshape(*batch, len(shares)),
        )

    def _hop_recognize_grey(
        self, cue: Any, result: Result, min_overlap: float | None
    ) -> Recognition:
        """`overlap` is the best correlation of the cue's path with the pattern at its end."""
        least = self.threshold if min_overlap is None else min_overlap
        least = check.number("min_overlap", least, -1, 1) - 1e-6
        batch, dtype = result.steps.shape, check.working_dtype(self.patterns.dtype)
        start, end = (
            self._flat(x, scan=False).detach().reshape(-1, self.size).to(dtype)
            for x in (cue, result.state)
        )
        count = min(_lengths([self.transformation])[0], self.network.dynamics.max_steps)
        with torch.no_grad(), full_precision(start.device):
            units = standardised(self.patterns.flatten(1).to(dtype))
            final, index = (standardised(end) @ units.T).max(-1)
            path = correlations_along_path(self.transformation, start, units[index], count)
        overlap, steps = path.max(-1)
        locked = (final > (1 + self.threshold) / 2) & result.converged.flatten()
        missed = ~(locked & (overlap >= least))
        index, steps = (x.masked_fill(missed, -1).reshape(batch) for x in (index, steps))
        return Recognition(
            index, result.state, overlap.reshape(batch), steps, shift=steps[..., None]
        )

    def _hop_neutral(self) -> Any:
        return super()._hop_neutral() if self.alphabet else self.patterns.mean()

    def _stability(self, network: HopfieldNetwork, patterns: Tensor) -> Tensor | None:
        if self.alphabet:
            return super()._stability(network, patterns)
        change = network.neurons(network.field(patterns)) - patterns
        return change.float().norm(dim=-1) <= 0.01 * patterns.float().norm(dim=-1)

    def _hop_run_network(self, flat: Tensor, **options: Any) -> Result:
        wanted = flat.requires_grad and torch.is_grad_enabled() and self.network.gradient == "auto"
        wanted = wanted and len(self.alphabet) > 0
        timed = options["record"] or any(
            options.get(n) is not None for n in ("inputs", "carry", "clamp")
        )
        if wanted and not timed and all(map(_is_index_map, hook(self, "generators"))):
            return outside_graph(self._hop_run_and_follow)(flat, options)
        return self.network.run(flat, **options)

    def _hop_run_and_follow(self, flat: Tensor, options: dict[str, Any]) -> Result:
        """Run, with a gradient through the transformation's steps and one smooth recall.

        A smooth stand-in for each move would shrink the gradient by half or more in every one.
        """
        if not has_values(flat):
            return self.network.run(flat, **options)
        with torch.no_grad():
            result = self.network.run(flat, **options)
        generators, network = hook(self, "generators"), self.network
        lengths, dtype = _lengths(generators), check.working_dtype(flat.dtype)
        start, end = (x.reshape(-1, self.size).to(dtype) for x in (flat, result.state))
        count = min(math.prod(lengths), network.dynamics.max_steps + 1)
        overlaps = overlaps_along_path(
            generators, lengths, start.sign().float(), end.float(), count
        )
        moved = along_path(generators, lengths, start, overlaps.argmax(-1)).reshape(flat.shape)
        both = torch.stack([moved, end.reshape(flat.shape) + (moved - moved.detach())])
        with full_precision(flat.device):
            fields = network.get_submodule("couplings.parts.0")(both) + self.strength * both
        fields = fields if options["external"] is None else fields + options["external"]
        smooth = network.neurons.relaxed(fields, 0.0).mean(0)
        return result._replace(state=result.state + (smooth - smooth.detach()).to(flat.dtype))

    def _configuration(self) -> str:
        rule = "" if self.rule == "hebb" else f", rule={self.rule}"
        return f"InvariantMemory(strength={self.strength}{rule})"

    def _learn(self, patterns: Tensor) -> tuple[Couplings, None]:
        waiting = self._first_transformation
        transformation = waiting.pop() if waiting else self.transformation
        if not self.alphabet:
            return Locking(patterns, transformation, self.threshold), None
        memory = (
            Sharp(patterns, None, self.threshold) if self.rule == "sharp" else Hebbian(patterns)
        )
        return memory + self.strength * transformation, None

    def _hop_warn_about(self, network: HopfieldNetwork, patterns: Tensor) -> None:
        count = int(self._hop_attracts_anything(patterns).sum()) if self.rule == "hebb" else 0
        if count == 0:
            super()._hop_warn_about(network, patterns)
            return
        warnings.warn(
            f"{count} of {len(patterns)} patterns resemble a blank state or their own next pose, "
            "so under rule='hebb' they attract unrelated cues, and several are not stable "
            "together. Use rule='sharp', or hop.OrbitMemory",
            HopfieldWarning,
            stacklevel=4,
        )

    @torch.no_grad()
    def _hop_attracts_anything(self, patterns: Tensor) -> Tensor:
        """Which patterns pull harder than T on a blank state, or on their own next pose."""
        following = (self.transformation.field(patterns).sign() * patterns).mean(-1)
        # A pattern that T leaves alone has no other pose, and chance explains a small overlap.
        overlaps = torch.maximum(patterns.mean(-1).abs(), following * (following < 1))
        return overlaps > max(self.strength, 5 / math.sqrt(self.size))

    def _advice(self, patterns: Tensor) -> str:
        if not self.alphabet:
            return (
                "Leave out flat patterns and near copies, keep the patterns within the neurons' "
                "range, or use hop.OrbitMemory"
            )
        return (
            "Store fewer, uncorrelated patterns with a strength near 0.5, or use rule='sharp' or "
            "hop.OrbitMemory"
        )


def _generators(given: Any) -> list[Couplings]:
    listed = isinstance(given, list | tuple | torch.nn.ModuleList)
    if not listed or (len(given) and not any(isinstance(entry, Couplings) for entry in given)):
        single = _kept(given) if isinstance(given, Couplings) else Dense(given)
        require_single(single, "InvariantMemory")
        return [single]
    if len(given) == 1:
        require_single(given[0], "InvariantMemory")
    if len(given) == 0 or (len(given) > 1 and not all(map(_is_index_map, given))):
        raise TypeError(
            "several generators must be a non-empty list of hop.Transformation, got "
            f"{[type(entry).__name__ for entry in given]}; convert a matrix with "
            "hop.Transformation.nearest"
        )
    return [_kept(entry) for entry in given]


def _kept(couplings: Couplings) -> Couplings:
    """The couplings themselves if a gradient can reach them, and otherwise a copy."""
    tensors = check.tensors_of(couplings)
    trained = any(isinstance(own, torch.nn.Parameter) or own.requires_grad for own in tensors)
    return couplings if trained else deepcopy(couplings)


def _are_grey(neurons: Neurons | None, rule: str, strength: float | None, generators: int) -> bool:
    if neurons is None or (isinstance(neurons, Binary) and neurons.levels == (-1, 1)):
        return False
    linear = isinstance(neurons, Graded) and neurons.activation in ("identity", "relu", "hardtanh")
    if not linear or isinstance(neurons.gain, Tensor) or neurons.gain != 1:
        raise ValueError(
            f"{neurons} would change a state in each step along its orbit; use hop.Binary() for ±1 "
            "patterns, or hop.Graded('identity') for grey ones"
        )
    if rule != "sharp" or strength not in (None, 1) or generators > 1:
        raise ValueError(
            "grey patterns need rule='sharp', one transformation, and the default strength of 1"
        )
    return True


def _is_index_map(couplings: Any) -> bool:
    return isinstance(couplings, Transformation) and not couplings._hop_overrides("field")


def _lengths(generators: Sequence[Couplings]) -> list[int]:
    return [
        g.orbit_length() if isinstance(g, Transformation | Warp) else g.size for g in generators
    ]


def _dynamics(
    given: Dynamics | None, max_steps: int | None, generators: Sequence[Any], strength: float
) -> Dynamics:
    dynamics, lengths = Synchronous() if given is None else deepcopy(given), _lengths(generators)
    check.instance("dynamics", dynamics, Dynamics, "hop.Synchronous(temperature=0.2)")
    if not isinstance(dynamics, Synchronous) or (
        len(lengths) > 1 and type(dynamics) is not Synchronous
    ):
        raise ValueError(
            f"{type(dynamics).__name__} cannot carry a state along its orbit: each neuron must "
            "copy its source before that moves, so all have to move at once and all the way. "
            "Use hop.Synchronous"
        )
    coldest = min(dynamics.temperatures())
    if coldest > 0 and math.tanh(strength / coldest) <= strength < 1:
        raise ValueError(
            f"at a temperature of {coldest:g} a single step fades the state too far for any "
            "pattern to catch it; use a temperature near 0.2, or less"
        )
    if max_steps is not None and dynamics.length_given and max_steps != dynamics.max_steps:
        raise ValueError(
            f"max_steps={max_steps}, but the dynamics take {dynamics.max_steps}; give only one"
        )
    if len(lengths) > 1 and math.prod(lengths) > MAX_PATH:
        raise ValueError(
            f"these generators have {math.prod(lengths)} products, but the limit is {MAX_PATH}; "
            "use fewer, or hop.OrbitMemory"
        )
    if max_steps is not None:
        dynamics.max_steps = check.integer("max_steps", max_steps, 1)
    elif not dynamics.length_given:
        dynamics.max_steps = math.prod(lengths) + SETTLING_STEPS
    return dynamics if len(lengths) == 1 else Odometer(dynamics, lengths[0], generators[1:])


def _correlation(overlap: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """From the mean product of two states, with their means removed."""
    variances = (
        first.var(-1, correction=0) * second.var(-1, correction=0) if len(first) else overlap
    )
    centred = (overlap - first.mean(-1) * second.mean(-1)) / variances.clamp(min=1e-12).sqrt()
    return torch.where(overlap == 1, 1, centred)
