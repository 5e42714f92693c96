"""Subclasses keep attributes of their own, and keep or lose the fast paths as the manual says."""

import copy

import pytest
import torch
from torch import nn

import torch_hopfield as hop
from torch_hopfield._support.subclassing import LATER_NAMES

PATTERNS = [[1.0, 1, 1, -1, -1, -1], [1, -1, 1, -1, 1, -1]]


def patterns():
    return torch.tensor(PATTERNS)


class Step(hop.Dynamics):
    def step(self, system, state, temperature):
        return system.respond(state, temperature)


class Field(hop.Couplings):
    def field(self, state):
        return state @ patterns().T @ patterns() - 2 * state


def settles(**parts):
    network = hop.HopfieldNetwork(**{"couplings": hop.Hebbian(patterns())} | parts)
    assert network.energy(patterns()).isfinite().all()
    return network(patterns())


def recalls(memory):
    memory.store(patterns())
    assert memory.overlaps(patterns()).shape == (2, 2)
    return memory(patterns())


# For each contract: the arguments of its constructor, and a use that gives back the patterns.
CONTRACTS = {
    Step: ((), lambda own: settles(dynamics=own)),
    hop.Asynchronous: ((), lambda own: settles(dynamics=own)),
    Field: ((6,), lambda own: settles(couplings=own)),
    hop.Hebbian: ((PATTERNS,), lambda own: settles(couplings=own + own)),
    hop.Mixed: (([(range(6), hop.Binary())],), lambda own: settles(neurons=own)),
    hop.AssociativeMemory: ((6, "projection"), recalls),
    hop.VectorMemory: ((6,), recalls),
    hop.OrbitMemory: ((6,), recalls),
}
VALUES = {
    "number": lambda: 0.5,
    "false": lambda: False,
    "tensor": lambda: torch.tensor(-1.0),
    "parameter": lambda: nn.Parameter(torch.tensor(-1.0)),
    "module": nn.Identity,
}


def names_for(base):
    later = {name for name in LATER_NAMES if hasattr(base, name)}
    optional = {hop.VectorMemory: {"threshold"}, hop.OrbitMemory: {"masks"}}.get(base, set())
    return sorted(
        later - ({"energy"} if issubclass(base, hop.Couplings | hop.Neurons) else set()) | optional
    )


@pytest.mark.parametrize("way", [*VALUES, "buffer", "class attribute", "method"])
@pytest.mark.parametrize("base", CONTRACTS, ids=lambda base: base.__name__)
def test_a_subclass_may_use_a_later_name_for_something_else(base, way):
    arguments, use = CONTRACTS[base]
    assert names_for(base)
    for name in names_for(base):
        body = {"class attribute": {name: False}, "method": {name: lambda *, only: 7}}.get(way, {})
        own = type("Own", (base,), body | {"__module__": __name__})(*arguments)
        value = VALUES.get(way, VALUES["tensor"])()
        if way == "buffer":
            own.register_buffer(name, value)
        elif not body:
            setattr(own, name, value)
        torch.testing.assert_close(use(own).detach(), patterns(), msg=name)
        if not body:
            assert getattr(own, name) is value
            own.load_state_dict(copy.deepcopy(own).state_dict())
            assert type(getattr(own, name)) is type(value)


def test_a_subclass_s_own_threshold_rejects_nothing_and_blocks_calibration():
    class Own(hop.VectorMemory):
        def __init__(self):
            super().__init__(6)
            self.threshold = torch.tensor(0.0)

    memory = Own().store(patterns())
    assert memory.recognize(patterns() + 0.1).index.tolist() == [0, 1]
    with pytest.raises(TypeError, match="attribute 'threshold' of its own"):
        memory.calibrate(patterns() + 0.1)


def test_a_subclass_still_calibrates_and_overrides_the_later_hooks():
    class Own(hop.VectorMemory):
        def novelty(self, cue, known=None):
            return 0 * super().novelty(cue, known) + 3

    memory = Own(6).store(patterns()).calibrate(patterns())
    assert float(memory.threshold) == pytest.approx(3, rel=1e-4)
    assert Own(6).load_state_dict(memory.state_dict()).missing_keys == []


def passing_on(base, method, **options):
    def override(self, *arguments):
        return getattr(base, method)(self, *arguments)

    return type("Own", (base,), {method: override}, **options)


@pytest.mark.cpu
@pytest.mark.usefixtures("kernels_at_once")
@pytest.mark.parametrize("fast_path", [False, True])
@pytest.mark.parametrize("part", ["couplings", "neurons", "dynamics", "potential"])
def test_an_override_loses_the_kernel_unless_it_opts_in(part, fast_path):
    couplings, neurons, dynamics = hop.Hebbian(patterns()), hop.Binary(), hop.Synchronous()
    if part == "couplings":
        couplings = passing_on(hop.Hebbian, "field", fast_path=fast_path)(patterns())
    elif part == "neurons":
        neurons = passing_on(hop.Binary, "update", fast_path=fast_path)()
    elif part == "dynamics":
        dynamics = passing_on(hop.Synchronous, "step", fast_path=fast_path)()
    else:
        cubic = passing_on(hop.potentials.Power, "forward", fast_path=fast_path)(3)
        couplings, dynamics = hop.FastNeurons(patterns(), cubic), hop.Asynchronous()
    result = hop.HopfieldNetwork(couplings, neurons, dynamics).run(patterns())
    assert (result.engine.name != "portable") == fast_path
    assert torch.equal(result.state, patterns())


def test_a_potential_with_its_own_forward_has_its_own_derivative():
    class Doubled(hop.potentials.Power):
        def forward(self, inputs):
            return 2 * super().forward(inputs)

    assert Doubled(2).derivative(torch.tensor([3.0])).tolist() == [12]


def test_a_class_without_a_fast_path_cannot_opt_in():
    with pytest.raises(TypeError, match="leave out fast_path"):
        passing_on(hop.Couplings, "field", fast_path=True)
