"""Memories that recall by running a network."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from .._support.chunks import chunks
from .._support.precision import full_precision
from .._support.subclassing import hook
from .._support.tracing import has_values
from ..couplings import Couplings
from ..dynamics import Dynamics
from ..errors import HopfieldWarning
from ..hints import ArrayLike
from ..network import HopfieldNetwork, Result
from ..neurons import Neurons
from ..run.carry import Carry
from .base import Memory, Recognition
from .cooling import ends_hot, least_hot_overlap, settled, warn_about_temperature

MIN_OVERLAP = 0.95


class AttractorMemory(Memory):
    """A memory whose patterns are attractors of `network`, which takes flat states.

    The methods here are those of `HopfieldNetwork`, for states `(..., *shape)`.
    """

    network: HopfieldNetwork
    # Whether the network stays in a pattern at zero temperature.
    _hop_rests_in_patterns = True

    @property
    def couplings(self) -> Couplings:
        return self.network.couplings

    def forward(
        self,
        cue: ArrayLike,
        known: ArrayLike | None = None,
        *,
        external: ArrayLike | None = None,
        clamp: ArrayLike | None = None,
    ) -> Tensor:
        """The state that each cue `(..., *shape)` settles in.

        Entries that are not `known` start neutral. The known ones may still be corrected, unless
        they are given as `clamp` too.
        """
        cue = cue if known is None else self._hop_with_unknown_neutral(cue, known)
        kind, network = type(self), self.network
        plain = (
            kind.run is AttractorMemory.run
            and kind._hop_run_network is AttractorMemory._hop_run_network
        )
        plain = plain and "run" not in self.__dict__ and type(network) is HopfieldNetwork
        if plain and external is None and clamp is None:
            self._require_patterns()
            return self._shaped(network.forward(self._flat(cue, scan=False)))
        return self.run(cue, external=external, clamp=clamp).state

    if TYPE_CHECKING:
        __call__ = forward

    def run(
        self,
        cue: ArrayLike,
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
        """As `HopfieldNetwork.run`."""
        self._require_patterns()
        flat = self._flat(cue, scan=False)
        timing: dict[str, Any] = {}
        # These are passed only where needed, since a subclass's `run` may lack them.
        if inputs is not None or carry is not None or temperature is not None or every != 1:
            inputs = self._hop_flat_like("inputs", inputs, flat, leading=1)
            timing = {"inputs": inputs, "carry": carry, "temperature": temperature, "every": every}
        if lengths is not None:
            timing["lengths"] = lengths
        result = self._hop_run_network(
            flat,
            external=None if external is None else self._hop_flat_like("external", external, flat),
            clamp=None if clamp is None else self._hop_flat_like("clamp", clamp, flat),
            record=record,
            generator=generator,
            progress=progress,
            callback=None if callback is None else lambda state: callback(self._shaped(state)),
            **timing,
        )
        if len(self.shape) == 1:
            return result
        trajectory = None if result.trajectory is None else self._shaped(result.trajectory)
        return result._replace(state=self._shaped(result.state), trajectory=trajectory)

    def recognize(
        self,
        cue: ArrayLike,
        known: ArrayLike | None = None,
        *,
        min_overlap: float | None = None,
        generator: torch.Generator | None = None,
    ) -> Recognition:
        """Recall, and name the stored pattern whose cosine with the result reaches `min_overlap`.

        A reversed pattern, a mixture or any other spurious state gives the index −1. The default is
        0.95. Above zero temperature it applies to where the result settles without the noise.
        """
        return self._identify(
            self._hop_recall(self._hop_with_unknown_neutral(cue, known), generator),
            min_overlap,
            known,
        )

    def field(self, state: ArrayLike, external: ArrayLike | None = None) -> Tensor:
        """As `HopfieldNetwork.field`."""
        return self._shaped(self.network.field(*self._flat_pair(state, external)))

    def energy(
        self,
        state: ArrayLike,
        second: ArrayLike | None = None,
        *,
        known: ArrayLike | None = None,
        external: ArrayLike | None = None,
    ) -> Tensor:
        """As `HopfieldNetwork.energy`, with the entries that are not `known` neutral.

        A `second` argument is `known` if it is boolean, and otherwise `external`. For 0/1 neurons a
        run samples `exp(−4E/T)`.
        """
        if second is not None:
            is_mask = check.real("known", second, self.patterns.device).dtype == torch.bool
            if (known if is_mask else external) is not None:
                raise TypeError("energy got one argument twice; name both known= and external=")
            known, external = (second, external) if is_mask else (known, second)
        return self.network.energy(
            *self._flat_pair(self._hop_with_unknown_neutral(state, known), external)
        )

    def is_fixed_point(self, state: ArrayLike, external: ArrayLike | None = None) -> Tensor:
        """As `HopfieldNetwork.is_fixed_point`."""
        return self.network.is_fixed_point(*self._flat_pair(state, external))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self.network).setdefault("lenient", False)

    def _hop_run_network(self, flat: Tensor, **options: Any) -> Result:
        return self.network.run(flat, **options)

    def _learn(self, patterns: Tensor) -> tuple[Couplings, Tensor | None]:
        """The couplings and the bias for flat patterns, of which there may be none."""
        raise NotImplementedError

    def _advice(self, patterns: Tensor) -> str:
        """The remedy to suggest for unstable patterns."""
        raise NotImplementedError

    def _stability(self, network: HopfieldNetwork, patterns: Tensor) -> Tensor | None:
        """Which patterns are stable, or None where that is not the aim."""
        parts = chunks(len(patterns), self.size // 2)
        return torch.cat([network.is_fixed_point(patterns[part]) for part in parts])

    def _hop_neutral(self) -> float:
        """The activity that says nothing about a pattern."""
        return (self.alphabet[0] + self.alphabet[-1]) / 2

    def _hop_with_unknown_neutral(self, given: Any, known: Any) -> Any:
        if known is None:
            return given
        cue, mask = self._hop_partly_known(given, known)
        return cue if mask is None else torch.where(mask, cue, self._hop_neutral())

    def _hop_recall(self, cue: Any, generator: torch.Generator | None) -> Tensor:
        return self.run(cue, generator=generator).state

    def _connect(self, neurons: Neurons | None, dynamics: Dynamics | None) -> None:
        couplings, bias = self._learn(self.patterns.flatten(1))
        self.network = HopfieldNetwork(couplings, neurons, dynamics, bias=bias, lenient=False)
        buffers = self.named_buffers(remove_duplicate=False)
        self._growing = {key: tuple(value.shape) for key, value in buffers if 0 in value.shape}

    def _replace(self, patterns: Tensor) -> None:
        flat, network = patterns.flatten(1), self.network
        with torch.no_grad(), full_precision(flat.device):
            couplings, bias = self._learn(flat.to(check.working_dtype(flat.dtype)))
            candidate = self._hop_candidate(couplings, bias, flat.dtype)
            if len(patterns) > len(self) and has_values(flat):
                self._hop_warn_about(candidate, flat)
        self.patterns, network.couplings = patterns, candidate.couplings
        if bias is not None:
            network.bias = candidate.bias
        self._hop_derive()

    def _hop_candidate(
        self, couplings: Couplings, bias: Tensor | None, dtype: torch.dtype
    ) -> HopfieldNetwork:
        """A new network with these couplings, and this memory's neurons and dynamics."""
        network = self.network
        candidate = HopfieldNetwork(couplings, network.neurons, network.dynamics, bias=bias)
        candidate.temperature_unit = network.temperature_unit
        return candidate.to(dtype).train(self.training)

    def _hop_warn_about(self, network: HopfieldNetwork, patterns: Tensor) -> None:
        stable = self._stability(network, patterns)
        if stable is not None and not stable.all():
            warnings.warn(
                f"{int((~stable).sum())} of {len(stable)} patterns are not stable, so they cannot "
                f"be recalled exactly. {self._advice(patterns)}",
                HopfieldWarning,
                stacklevel=4,
            )

    def _hop_nearest_pattern(
        self, flat: Tensor, index: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The nearest pattern, unless its `index` is given, and the cosine with it."""
        flat = hook(self, "centred", self._nearest_values(flat.detach().float()))
        patterns = hook(self, "centred", self.patterns.flatten(1).float())
        if index is None:
            with full_precision(flat.device):
                origin = patterns.mean() if len(self.alphabet) > 2 else 0
                near = patterns - origin
                index = ((flat - origin) @ near.T - near.square().sum(-1) / 2).argmax(-1)
        return index, F.cosine_similarity(flat, patterns[index], dim=-1)

    def _identify(self, state: Tensor, min_overlap: float | None, known: Any = None) -> Recognition:
        least = MIN_OVERLAP if min_overlap is None else min_overlap
        least, flat = check.number("min_overlap", least, -1, 1) - 1e-6, self._flat(state)
        hot, floor = min_overlap is None and ends_hot(self.network), least_hot_overlap(self.size)
        if hot and self._hop_rests_in_patterns:
            index, cooled = self._hop_nearest_pattern(settled(self.network, flat))
            overlap = self._hop_nearest_pattern(flat, index)[1]
            accepted = (cooled >= least) & (overlap >= floor)
        else:
            index, overlap = self._hop_nearest_pattern(flat)
            accepted = overlap >= least
            if hot and has_values(overlap) and (~accepted & (overlap >= floor)).any():
                warn_about_temperature(MIN_OVERLAP)
        if known is not None:
            mask = check.region("known", known, flat.device).expand(state.shape)
            accepted = accepted & mask.flatten(-len(self.shape)).any(-1)
        return Recognition(torch.where(accepted, index, -1), state, overlap)

    def _nearest_values(self, flat: Tensor) -> Tensor:
        if len(self.alphabet) == 2:
            low, high = self.alphabet
            return torch.where(flat > (low + high) / 2, high, low).to(flat.dtype)
        values = flat.new_tensor(self.alphabet)
        return values[torch.bucketize(flat.contiguous(), (values[1:] + values[:-1]) / 2)]

    def _flat_pair(self, state: Any, external: Any) -> tuple[Tensor, Tensor | None]:
        self._require_patterns()
        flat = self._flat(state, "state")
        return flat, self._hop_flat_like("external", external, flat)

    def _hop_flat_like(
        self, name: str, given: Any, flat: Tensor, leading: int = 0
    ) -> Tensor | None:
        """Flatten an input that broadcasts to shaped states."""
        if given is None:
            return None
        value, rank = check.real(name, given, flat.device), len(self.shape)
        # The network looks for NaN in inputs, once it has cut off their padding.
        value = value if leading else check.tensor(name, value)
        if value.ndim <= leading and leading:
            return value
        steps, own = value.shape[:leading], value.shape[leading:]
        check.broadcasts(name, own, (*flat.shape[:-1], *self.shape))
        value = value.reshape(*steps, *[1] * (rank - len(own)), *own)
        return value.expand(*value.shape[:-rank], *self.shape).flatten(-rank)
