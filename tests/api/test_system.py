"""Programs that read and set the members that `System` once had."""

import torch

import torch_hopfield as hop


def run(dynamics, **arguments):
    couplings = hop.Hebbian(torch.ones(1, 41))
    return hop.HopfieldNetwork(couplings, None, dynamics).run(torch.ones(30, 41), **arguments)


def test_a_step_reads_the_description_of_its_run():
    seen = []

    class Curious(hop.Dynamics):
        def step(self, system, state, temperature):
            seen.append((system.heat.temperatures, system.driven, system.generator, system.tau))
            assert system.draws_at(temperature) and not system.quiet_step_proves
            assert torch.equal(system.but(drive=None).field(state), system.field(state) - 2)
            return state

    generator = torch.Generator()
    run(Curious(temperature=0.5, max_steps=1), external=2.0, generator=generator)
    assert seen == [((0.5,), False, generator, 1.0)]


def test_temperatures_that_a_run_puts_on_the_system_hold_for_the_dynamics_it_calls():
    class Heating(hop.Dynamics):
        def run(self, system, state, watch):
            system.heat = hop.Synchronous(temperature=50.0, max_steps=3).heat()
            return hop.Synchronous().run(system, state, watch)

    result = run(Heating())
    assert result.steps.unique().tolist() == [3] and result.state.mean().abs() < 0.2


def test_a_subclass_may_say_that_it_never_stops_early():
    class Tireless(hop.Synchronous):
        @property
        def stops_early(self):
            return super().stops_early and False

    assert run(Tireless(max_steps=7)).steps.unique().tolist() == [7]
