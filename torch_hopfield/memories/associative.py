import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, get_args

import torch
from torch import Tensor

from .. import hints, rules
from .._support import checks as check
from .._support.registration import Device
from ..couplings import Couplings, Dense, Hebbian
from ..dynamics import Dynamics
from ..errors import DivergenceError
from ..network import HopfieldNetwork
from ..neurons import Binary, Graded, Neurons, Quantized
from ..rules.one_shot import span, standard_deviations
from .attractor import AttractorMemory
from .storkey import StorkeyProgress

RULES = get_args(hints.Rule)
SPARSE_RULES = ("clipped", "covariance")

# With graded neurons, `store` tests at most this many patterns by letting them settle. One that
# fades below this mean activity counts as forgotten.
MOST_SETTLED, FAINTEST = 64, 0.1

# Larger patterns are most of a memory's size, so its couplings share them. Smaller ones are copied,
# because safetensors refuses entries that share memory.
MOST_COPIED = 1 << 23

Rule = hints.Rule | Callable[[Tensor], Tensor]


class AssociativeMemory(AttractorMemory):
    """The classical memory: a learning rule makes the stored patterns fixed points.

    Two-valued patterns are learned as ±1. A bias and the network's `temperature_unit` make up for
    other values, so a 0/1 memory recalls exactly as a ±1 memory does, at any temperature. `store`
    warns if some pattern is not stable.

    Args:
        shape: The shape of one pattern.
        rule: The name of one of `hop.rules`, or a function from patterns `(P, N)` to weights
            `(N, N)`. "hebb", "projection" and "covariance" never form N × N. The last has a
            threshold of ½ less the mean activity, and is for sparse patterns. So is "clipped",
            under which a neuron fires if it is coupled to every active one.
        neurons: `Binary()` by default; `Quantized([-3, -1, 1, 3])` for "multilevel", and
            `Binary((0, 1))` for "clipped" and "covariance". Graded neurons store the ends of their
            range, and need a gain of about 3 or more to hold them.
        dynamics: As in `HopfieldNetwork`.

    Examples:
        >>> memory = hop.AssociativeMemory(6).store([1, 1, 1, -1, -1, -1])
        >>> memory([1, 1, -1, -1, 0, 0])
        tensor([ 1.,  1.,  1., -1., -1., -1.])
    """

    _storkey: StorkeyProgress | None = None
    _too_weak = False

    def __init__(
        self,
        shape: int | Sequence[int],
        rule: Rule = "hebb",
        *,
        neurons: Neurons | None = None,
        dynamics: Dynamics | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not callable(rule):
            check.choice("rule", rule, RULES)
        neurons = _default_neurons(rule) if neurons is None else neurons
        check.instance("neurons", neurons, Neurons, "hop.Binary()")
        super().__init__(shape, _alphabet(neurons), device=device, dtype=dtype)
        _check_rule_fits(rule, self.alphabet)
        if rule not in ("hebb", "projection", "covariance"):
            check.dense_size(self.size, "Use rule='hebb' or 'projection', which never form it.")
        self.rule = rule
        self._connect(neurons, dynamics)
        self._set_temperature_unit()

    def _shown(self) -> dict[str, Any]:
        return {"rule": getattr(self.rule, "__name__", self.rule)}

    def _configuration(self) -> str:
        rule = self.rule if isinstance(self.rule, str) else "custom"
        return f"AssociativeMemory(rule={rule}, values={self.alphabet})"

    def _learn(self, patterns: Tensor) -> tuple[Couplings, Tensor | None]:
        if self.rule == "clipped":
            inhibited = (rules.clipped(patterns[:, None]) - 1).fill_diagonal_(0)
            return Dense(inhibited), patterns.new_full((self.size,), 0.5)
        if self.rule == "covariance":
            (low, high), active = self.alphabet, (self._as_spins(patterns) > 0).to(patterns.dtype)
            deviations, activity = standard_deviations(active)
            sparse = Hebbian(deviations)
            resting = HopfieldNetwork(sparse).field(patterns.new_full((self.size,), low))
            return sparse, (activity - 0.5) * (high - low) - resting
        couplings = self._couplings(self._as_spins(patterns))
        centre = sum(self.alphabet) / 2 if len(self.alphabet) == 2 else 0
        if centre == 0:
            return couplings, None
        return couplings, -HopfieldNetwork(couplings).field(patterns.new_full((self.size,), centre))

    def _couplings(self, patterns: Tensor) -> Couplings:
        if len(self.alphabet) == 2:
            patterns = patterns if self.alphabet == (-1, 1) else patterns.sign()
        if self.rule == "hebb" and patterns.numel() <= MOST_COPIED:
            return Hebbian(patterns)
        if self.rule == "hebb":
            couplings = Hebbian(patterns[:0])
            couplings.patterns = patterns
            return couplings
        if self.rule == "projection":
            return Hebbian((span(patterns) * math.sqrt(self.size)).to(patterns.dtype))
        if len(patterns) == 0:
            return Dense(patterns.new_zeros(self.size, self.size))
        if self.rule == "storkey":
            self._storkey = self._storkey or StorkeyProgress()
            return Dense.adopting(self._storkey.learn(patterns).to(patterns.dtype, copy=True))
        if callable(self.rule):
            weight = self.rule(patterns.clone())
        else:
            weight = getattr(rules, self.rule)(patterns[:, None])
        weight = weight.dense() if isinstance(weight, Couplings) else weight
        weight = check.floats("the result of the rule", weight).detach().to(patterns)
        if weight.shape != (self.size, self.size):
            raise ValueError(
                f"the rule must return weights of shape ({self.size}, {self.size}), got "
                f"{tuple(weight.shape)}"
            )
        return Dense(weight)

    def _stability(self, network: HopfieldNetwork, patterns: Tensor) -> Tensor | None:
        plain = type(network.neurons) is Binary and patterns.dtype.itemsize >= 4
        if plain and self._storkey and self._storkey.holds_clearly():
            return None
        if network.neurons.levels:
            return super()._stability(network, patterns)
        binary = HopfieldNetwork(network.couplings, Binary(self.alphabet), bias=network.bias)
        stable = super()._stability(binary, patterns)
        self._too_weak = stable is not None and bool(stable.all())
        return self._stays_near(network, patterns) if self._too_weak else stable

    def _stays_near(self, network: HopfieldNetwork, patterns: Tensor) -> Tensor:
        """Whether the user's own neurons stay near each of an even sample of the patterns."""
        sample = patterns[:: math.ceil(len(patterns) / MOST_SETTLED)]
        cold = deepcopy(network.dynamics)
        cold.temperature, generator = 0.0, torch.Generator().manual_seed(0)
        cold.max_steps = max(cold.max_steps, cold.default_steps)
        settler = HopfieldNetwork(network.couplings, network.neurons, cold, bias=network.bias)
        try:
            settled = settler.run(sample, generator=generator).state
        except DivergenceError:
            return torch.zeros_like(sample[:, 0], dtype=torch.bool)
        agreement = self._as_spins(settled) * self._as_spins(sample)
        return (agreement > 0).all(-1) & (agreement.mean(-1) > FAINTEST)

    def _neutral(self) -> float:
        return self.alphabet[0] if self.rule in SPARSE_RULES else super()._neutral()

    def _least_bias(self) -> float:
        return 0.0 if self.rule in SPARSE_RULES else super()._least_bias()

    def _set_temperature_unit(self) -> None:
        """Scale the temperature, so that any two levels behave as ±1 does at the same setting."""
        if len(self.network.neurons.levels) == 2 and self.rule not in SPARSE_RULES:
            self.network.temperature_unit = (self.alphabet[1] - self.alphabet[0]) ** 2 / 4

    def _advice(self, patterns: Tensor) -> str:
        if self._too_weak:
            return (
                f"Binary neurons would hold them, but {self.network.neurons} do not: use a bounded "
                "activation with a higher gain, such as hop.Graded(gain=10)"
            )
        if self.rule in SPARSE_RULES:
            return "Store fewer or sparser patterns, or use rule='projection'"
        if len(self.alphabet) > 2:
            other = "multilevel" if self.rule == "projection" else "projection"
            return f"Store fewer patterns, use more neurons, or try rule={other!r}"
        if self.rule != "projection" and len(patterns) < self.size:
            return "Use rule='projection', which keeps up to N patterns, however correlated"
        if self.rule not in ("perceptron", "mpf") and len(patterns) < 2 * self.size:
            return "Use rule='perceptron' or rule='mpf', which keep more than N patterns"
        return "No pairwise rule keeps these patterns: use hop.DenseMemory, or more neurons"


def _default_neurons(rule: Rule) -> Neurons:
    if rule == "multilevel":
        return Quantized([-3, -1, 1, 3])
    return Binary((0, 1)) if rule in SPARSE_RULES else Binary()


def _alphabet(neurons: Neurons) -> tuple[float, ...]:
    if neurons.levels:
        return tuple(float(level) for level in neurons.levels)
    one_sided = isinstance(neurons, Graded) and neurons(torch.tensor(-1e3, device="cpu")) >= 0
    return (0.0, 1.0) if one_sided else (-1.0, 1.0)


def _check_rule_fits(rule: Rule, alphabet: tuple[float, ...]) -> None:
    if rule in ("storkey", "perceptron", "mpf", "covariance") and len(alphabet) != 2:
        raise ValueError(
            f"rule={rule!r} is for two-level neurons, got levels {alphabet}; use "
            "rule='multilevel' or 'projection'"
        )
    if rule == "clipped" and alphabet != (0, 1):
        raise ValueError(f"rule='clipped' needs hop.Binary((0, 1)) neurons, got levels {alphabet}")
    mirrored = tuple(-level for level in reversed(alphabet))
    if rule == "multilevel" and (0 in alphabet or alphabet != mirrored):
        raise ValueError(
            f"rule='multilevel' needs nonzero levels that are symmetric about 0, got {alphabet}; "
            "use e.g. hop.Quantized([-3, -1, 1, 3]), or rule='projection'"
        )
