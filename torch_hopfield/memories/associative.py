import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import hints
from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.precision import full_precision
from .._support.registration import Device
from .._support.tracing import has_values
from ..couplings import Couplings, Dense
from ..dynamics import Dynamics
from ..errors import DivergenceError
from ..network import HopfieldNetwork
from ..neurons import Binary, Graded, Neurons
from ..neurons.sites import SampledSites
from .attractor import AttractorMemory
from .cooling import settled
from .rule_table import RuleRecord, TrainingData, advice, as_couplings, record_of
from .storkey import StorkeyProgress

# With graded neurons, `store` tests at most this many patterns by letting them settle. One that
# fades below this mean activity counts as forgotten.
MOST_SETTLED, FAINTEST = 64, 0.1
# Other patterns always bend spherical sites a little. A pattern is kept if it stays this near.
SPHERICAL_OVERLAP = 0.95
COUPLINGS = "network.couplings."

Rule = hints.Rule | Callable[[Tensor], Tensor | Couplings]


class AssociativeMemory(AttractorMemory):
    """The classical memory: a learning rule makes the stored patterns fixed points.

    Two-valued patterns are learned as ±1. A bias and the network's `temperature_unit` make up for
    other values, so a 0/1 memory recalls exactly as a ±1 memory does, at any temperature. `store`
    warns if some pattern is not stable.

    Args:
        shape: The shape of one pattern.
        rule: The name of one of `hop.rules`, or a function from patterns `(P, N)` to weights
            `(N, N)` or to `Couplings`. "hebb", "projection" and "covariance" never form N × N. The
            last has a threshold of ½ less the mean activity, and is for sparse patterns. So is
            "clipped", under which a neuron fires if it is coupled to every active one.
        neurons: `Binary()` by default; `Quantized([-3, -1, 1, 3])` for "multilevel", and
            `Binary((0, 1))` for "clipped" and "covariance". Graded neurons store the ends of their
            range, and need a gain of about 3 or more to hold them. `Potts` neurons store one-hot
            sites and `Spherical` ones unit vectors, by "hebb", "projection" or a function.
        dynamics: As in `HopfieldNetwork`.
        update: For a function as the rule, one from what it has learned and one more pattern `(N,)`
            to the new weights or couplings. Later calls of `store` use it in place of the rule, and
            test only their own patterns. It gets a copy: weights for `Dense`, or else couplings.

    Examples:
        >>> memory = hop.AssociativeMemory(6).store([1, 1, 1, -1, -1, -1])
        >>> memory([1, 1, -1, -1, 0, 0])
        tensor([ 1.,  1.,  1., -1., -1., -1.])
    """

    _hop_storkey: StorkeyProgress | None = None
    _hop_too_weak = False
    _hop_site_size = 1
    _hop_update_rule: Callable[[Any, Tensor], Tensor | Couplings] | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        rule: Rule = "hebb",
        *,
        neurons: Neurons | None = None,
        dynamics: Dynamics | None = None,
        update: Callable[[Any, Tensor], Tensor | Couplings] | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        record = record_of(rule)
        neurons = record.neurons() if neurons is None else neurons
        check.instance("neurons", neurons, Neurons, "hop.Binary()")
        super().__init__(shape, _alphabet(neurons), device=device, dtype=dtype)
        neurons.check_size(self.size)
        if neurons._hop_site_size > 1 and not record.takes_sites:
            raise ValueError(f"rule={rule!r} is not for {neurons}; use 'hebb' or 'projection'")
        if (fault := record.fault(self.alphabet)) is not None:
            raise ValueError(f"rule={rule!r} {fault}")
        if record.forms_matrix:
            check.dense_size(self.size, "Use rule='hebb' or 'projection', which never form it.")
        if update is not None and not (callable(update) and callable(rule)):
            raise TypeError("update must be a function, and needs a function as the rule too")
        self.rule, self._hop_update_rule, self._hop_site_size = rule, update, neurons._hop_site_size
        self._connect(neurons, dynamics)
        self._hop_set_temperature_unit()
        if callable(rule):
            self._growing = {"patterns": self._growing["patterns"]}

    def centred(self, values: Tensor) -> Tensor:
        """Activities as overlaps see them; see `Memory.centred`. Potts sites lose their 1/q."""
        if self._hop_site_size == 1:
            return super().centred(values)
        return values - 1 / self._hop_site_size if self.alphabet else values

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "temperature_unit" not in vars(self.network):
            self._hop_set_temperature_unit()

    @property
    def _hop_record(self) -> RuleRecord:
        return record_of(self.rule)

    def _hop_shown(self) -> dict[str, Any]:
        return {"rule": getattr(self.rule, "__name__", self.rule)}

    def _configuration(self) -> str:
        rule = self.rule if isinstance(self.rule, str) else "custom"
        sites = "" if self._hop_site_size == 1 else f", site_size={self._hop_site_size}"
        return f"AssociativeMemory(rule={rule}, values={self.alphabet}{sites})"

    def _hop_training_data(self, patterns: Tensor) -> TrainingData:
        if len(self.alphabet) == 2 and self.alphabet != (-1, 1) and self._hop_site_size == 1:
            patterns = self._hop_as_spins(patterns).sign()
        self._hop_storkey = self._hop_storkey or StorkeyProgress()
        return TrainingData(patterns, self.alphabet, self._hop_site_size, self._hop_storkey)

    def _learn(self, patterns: Tensor) -> tuple[Couplings, Tensor | None]:
        data = self._hop_training_data(patterns)
        couplings = self._hop_record.couplings(data)
        return couplings, self._hop_bias(data, couplings)

    def _hop_bias(self, data: TrainingData, couplings: Couplings) -> Tensor | None:
        if (of_rule := self._hop_record.bias) is not None:
            return of_rule(data, couplings)
        if len(self.alphabet) != 2 or self._hop_site_size > 1 or sum(self.alphabet) == 0:
            return None
        if not couplings.linear:
            raise ValueError(
                f"no bias makes nonlinear couplings treat the levels {self.alphabet} as ±1; use "
                "hop.Binary()"
            )
        centre = data.patterns.new_full((self.size,), sum(self.alphabet) / 2)
        return -HopfieldNetwork(couplings).field(centre)

    def _hop_append(self, new: Tensor, /) -> None:
        if self._hop_update_rule is None or len(self) == 0:
            return super()._hop_append(new)
        network, flat = self.network, new.flatten(1).to(check.working_dtype(new.dtype))
        with torch.no_grad(), full_precision(flat.device):
            data, couplings = self._hop_training_data(flat), network.couplings
            learned: Any = (
                couplings.weight.to(flat.dtype, copy=True)
                if type(couplings) is Dense
                else deepcopy(couplings)
            )
            for pattern in data.patterns.clone():
                learned = self._hop_update_rule(learned, pattern)
            couplings = as_couplings("update", learned, flat, copy=False)
            bias = self._hop_bias(data, couplings)
            if not self._hop_holds_clearly(flat, couplings, bias) and has_values(flat):
                self._hop_warn_about(self._hop_candidate(couplings, bias, new.dtype), flat)
        self.patterns, network.couplings = torch.cat([self.patterns, new]), couplings.to(new.dtype)
        if bias is not None:
            network.bias = bias.to(new.dtype)
        self._hop_derive()
        return None

    def _hop_holds_clearly(
        self, patterns: Tensor, couplings: Couplings, bias: Tensor | None
    ) -> bool:
        """A quick test in single precision. The exact one would take longer than most updates."""
        if type(self.network.neurons) is not Binary or type(couplings) is not Dense:
            return False
        margins = F.linear(patterns, couplings.weight, bias) * self._hop_as_spins(patterns)
        return has_values(margins) and bool(margins.min() > 1e-3 * margins.max())

    def _stability(self, network: HopfieldNetwork, patterns: Tensor) -> Tensor | None:
        plain = type(network.neurons) is Binary and patterns.dtype.itemsize >= 4
        if plain and self._hop_storkey and self._hop_storkey.holds_clearly():
            return None
        if network.neurons.levels or (self._hop_site_size > 1 and network.neurons.discrete):
            return super()._stability(network, patterns)
        if self._hop_site_size > 1:
            return self._hop_stays_near(network, patterns)
        binary = HopfieldNetwork(network.couplings, Binary(self.alphabet), bias=network.bias)
        stable = super()._stability(binary, patterns)
        self._hop_too_weak = stable is not None and bool(stable.all())
        return self._hop_stays_near(network, patterns) if self._hop_too_weak else stable

    def _hop_stays_near(self, network: HopfieldNetwork, patterns: Tensor) -> Tensor:
        """Whether the user's own neurons stay near each of an even sample of the patterns."""
        sample = patterns[:: math.ceil(len(patterns) / MOST_SETTLED)]
        try:
            ends = settled(network, sample)
        except DivergenceError:
            return torch.zeros_like(sample[:, 0], dtype=torch.bool)
        if self._hop_site_size > 1:
            return F.cosine_similarity(ends, sample) >= SPHERICAL_OVERLAP
        agreement = self._hop_as_spins(ends) * self._hop_as_spins(sample)
        return (agreement > 0).all(-1) & (agreement.mean(-1) > FAINTEST)

    def _hop_neutral(self) -> float:
        if self._hop_site_size > 1:
            return 0.0
        return self.alphabet[0] if self._hop_record.sparse else super()._hop_neutral()

    def _hop_least_bias(self) -> float:
        return 0.0 if self._hop_record.sparse else super()._hop_least_bias()

    def _check_patterns(self, patterns: Tensor) -> None:
        if isinstance(neurons := self.network.neurons, SampledSites):
            return neurons._check_patterns(patterns.flatten(1))
        return super()._check_patterns(patterns)

    def _nearest_values(self, flat: Tensor) -> Tensor:
        if self._hop_site_size > 1:
            return self.network.neurons(flat)
        return super()._nearest_values(flat)

    def _hop_set_temperature_unit(self) -> None:
        """Scale the temperature, so that any two levels behave as ±1 does at the same setting."""
        if len(self.network.neurons.levels) == 2 and not self._hop_record.sparse:
            self.network.temperature_unit = (self.alphabet[1] - self.alphabet[0]) ** 2 / 4

    def _advice(self, patterns: Tensor) -> str:
        if self._hop_too_weak:
            return (
                f"Binary neurons would hold them, but {self.network.neurons} do not: use a bounded "
                "activation with a higher gain, such as hop.Graded(gain=10)"
            )
        return advice(self._hop_record, self._hop_training_data(patterns))

    def _hop_description(self) -> dict[str, Any]:
        structured = callable(self.rule) and type(self.couplings) is not Dense
        return super()._hop_description() | ({"structured": True} if structured else {})

    def _optional_keys(self, description: Saved, saved: Saved) -> tuple[str, ...]:
        """The tensors of a user's rule are known only once the load has called the rule."""
        keys = [*saved, *self.state_dict()] if callable(self.rule) else []
        own = (key for key in keys if key.startswith(COUPLINGS))
        return (*super()._optional_keys(description, saved), *own)

    def _hop_rebuild(self, saved: Saved, description: Saved) -> None:
        patterns: Any = saved.get("patterns")
        if not callable(self.rule) or getattr(patterns, "shape", (0,))[1:] != self.shape:
            return
        keys = {key[len(COUPLINGS) :] for key in saved if key.startswith(COUPLINGS)}
        keys -= set(self._hop_obsolete_keys)
        weight = saved.get(COUPLINGS + "weight")
        dense = keys == {"weight"} and getattr(weight, "shape", ()) == (self.size, self.size)
        couplings = None
        if not dense or description.get("structured") or "configuration" not in description:
            flat = patterns.flatten(1).to(check.working_dtype(self.patterns.dtype))
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                couplings = self._hop_record.couplings(
                    self._hop_training_data(flat.to(self.patterns.device))
                )
        # Earlier releases kept a dense matrix, whatever the rule returned.
        if couplings is None or (dense and not _has_square_weight_alone(couplings)):
            couplings = Dense.adopting(self.patterns.new_zeros(self.size, self.size))
        needed = couplings.state_dict().keys()
        self._refuse_keys("lacks", {COUPLINGS + key for key in needed - keys})
        self._refuse_keys("has unknown", {COUPLINGS + key for key in keys - needed})
        self.network.couplings = couplings.to(self.patterns.dtype).train(self.training)


def _has_square_weight_alone(couplings: Couplings) -> bool:
    shapes = {key: value.shape for key, value in couplings.state_dict().items()}
    return shapes == {"weight": (couplings.size, couplings.size)}


def _alphabet(neurons: Neurons) -> tuple[float, ...]:
    if isinstance(neurons, SampledSites):
        return (0.0, 1.0) if neurons.discrete else ()
    if neurons.rules().has_sites:
        raise ValueError(
            f"a memory of sites needs hop.Potts or hop.Spherical neurons alone, got {neurons}; use "
            "a HopfieldNetwork, or hop.VectorMemory for a softmax over patterns"
        )
    if neurons.levels:
        return tuple(float(level) for level in neurons.levels)
    one_sided = isinstance(neurons, Graded) and neurons(torch.tensor(-1e3, device="cpu")) >= 0
    return (0.0, 1.0) if one_sided else (-1.0, 1.0)
