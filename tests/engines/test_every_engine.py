"""Every engine against one plain loop in float64, on random combinations of the parts."""

import numpy as np
import pytest
import torch
from scipy.special import expit

import torch_hopfield as hop
from tests.reference import (
    all_states,
    array,
    boltzmann,
    chi_squared_p_value,
    histogram,
    parallel_steps,
)
from torch_hopfield.engines import table
from torch_hopfield.engines.portable.gibbs import GibbsEngine
from torch_hopfield.run import noise

pytestmark = [pytest.mark.cpu, pytest.mark.usefixtures("kernels_at_once")]
STEPS, RATE = 4, 0.25


def some_couplings(kind, size, groups):
    """Couplings, and their matrix. With `groups`, no two neurons of one parity are coupled."""
    if kind == "hebbian":
        patterns = hop.patterns.random(5, size)
        weight = array(patterns).T @ array(patterns) / size
        return hop.Hebbian(patterns), weight - np.diag(weight.diagonal())
    weight = torch.randn(size, size) / size**0.5
    if groups:
        weight = weight * ((torch.arange(size)[:, None] + torch.arange(size)) % 2)
    if kind == "dense":
        return hop.Dense(weight), array(weight)
    weight = weight * (torch.rand(size, size) < 0.3)
    return hop.Sparse(weight), array(weight)


def plain_run(weight, cue, dynamics, graded, drives, clamp, temperatures, seed):
    """One sample for each row of `cue`. Only the uniform numbers come from the library."""
    state, size = cue.copy(), cue.shape[1]
    potential, samples = np.arctanh(cue * graded), noise.sample_keys(seed, len(cue))[:, None]
    order = np.argsort(np.arange(size) % 2, kind="stable") if dynamics == "blocks" else range(size)
    for drive, key in zip(drives, noise.step_keys(seed, 0, STEPS), strict=True):
        coins, before = (
            array(noise.uniform(samples, key, np.arange(size, dtype=np.uint32))),
            state.copy(),
        )
        for visit, i in enumerate(order):
            field = (state if dynamics in ("sweeps", "blocks") else before) @ weight[i] + drive[
                :, i
            ]
            if dynamics == "euler":
                field = potential[:, i] = potential[:, i] + RATE * (field - potential[:, i])
            chance = expit(2 * field / np.maximum(temperatures, 1e-30))
            new = np.tanh(field) if graded else np.where(coins[:, visit] < chance, 1.0, -1.0)
            state[:, i] = np.where(clamp[:, i], state[:, i], new)
    return state


# Each row: the dynamics, the couplings, whether the neurons are graded, and the batch.
WORK = {
    "visits": [
        ("sweeps", "dense", False, 20),
        ("sweeps", "hebbian", False, 3),
        ("blocks", "dense", True, 2),
    ],
    "lanes": [
        ("sweeps", "hebbian", False, 37),
        ("sweeps", "sparse", False, 7),
        ("blocks", "sparse", False, 33),
    ],
    "strips": [
        ("parallel", "hebbian", False, 20),
        ("parallel", "sparse", False, 2),
        ("blocks", "sparse", False, 3),
        ("euler", "dense", True, 2),
        ("parallel", "dense", False, 1),
    ],
    "tiles": [
        ("parallel", "dense", False, 37),
        ("parallel", "sparse", False, 9),
        ("euler", "hebbian", True, 33),
    ],
    "triton": [("sweeps", "dense", False, 2), ("sweeps", "sparse", True, 1)],
}
ALL = [row for rows in WORK.values() for row in rows]
WORK["sweeps"] = [row for row in ALL if row[0] == "sweeps"]
WORK["steps"] = [row for row in ALL if row[0] != "sweeps"]
# These two run only where a gradient is wanted.
WORK["stepwise"] = [row for row in WORK["sweeps"] if not row[2]]
WORK["recurrence"] = [row for row in ALL if row[0] == "euler"] + [("parallel", "sparse", True, 3)]
WORK["triton_steps"] = [("parallel", "dense", False, 3), ("euler", "hebbian", True, 2)]
ENGINES = [pytest.param(name, marks=[pytest.mark.slow] * ("triton" in name)) for name in WORK]


def test_the_work_covers_the_table():
    # The two tests below cover the engines that take no inputs, and test_launches.py the one that
    # needs an accelerator.
    assert {*WORK, "recall", "gibbs", "two_level"} == {entry.name for entry in table.ENGINES}


@pytest.mark.parametrize("kind", ["dense", "hebbian", "sparse"])
def test_portable_recall_equals_a_plain_loop(kind):
    couplings, weight = some_couplings(kind, 21, False)
    cues, dynamics = hop.patterns.random(9, 21), hop.Synchronous(max_steps=30, backend="torch")
    result = hop.HopfieldNetwork(couplings, None, dynamics).run(cues, external=0.01)
    assert (result.engine.name, result.engine.variant) == ("portable", "recall")
    expected = [
        parallel_steps(weight, x, (-1, 1), "keep", 0.01, False, 30, True) for x in array(cues)
    ]
    found = zip(*(x.tolist() for x in (result.state, result.period, result.steps)), strict=True)
    assert list(found) == expected


@pytest.mark.parametrize("levels", [(0, 1), (-1, 1)])
def test_contrastive_divergence_on_layers_takes_the_gibbs_sampler(levels, monkeypatch):
    ran, advance = [], GibbsEngine.advance
    monkeypatch.setattr(GibbsEngine, "advance", lambda *a: (advance(*a), ran.append(a[0].state)))
    layers, states = hop.Layered([2, 2]), all_states(4, levels)
    sampler = hop.Blocks(temperature=0.4, max_steps=200)
    machine = hop.HopfieldNetwork(layers, hop.Binary(levels), sampler, bias=0.2)
    hop.contrastive_divergence(machine, states[:1].expand(20_000, 4))
    (samples,), chances = ran, boltzmann(array(machine.energy(states)), 0.4)
    assert chi_squared_p_value(histogram(samples, states), chances) > 1e-3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("engine", ENGINES)
def test_an_engine_equals_a_plain_loop(engine):
    if interpreted := "triton" in engine:
        pytest.importorskip("triton", "3.3" if engine == "triton_steps" else None)
    (backend,) = (entry.backend for entry in table.ENGINES if entry.name == engine)
    random = np.random.default_rng(0)
    for dynamics, kind, graded, batch in WORK[engine] * (1 if interpreted else 6):
        size = int(random.integers(2, 12 if interpreted else 70))
        couplings, weight = some_couplings(kind, size, dynamics == "blocks")
        cue = torch.rand(batch, size) - 0.5 if graded else hop.patterns.random(batch, size)
        rows = [int(random.choice([1, batch])) for _ in range(4)]
        inputs = torch.randn(STEPS, rows[0], size) * float(random.random() < 0.7)
        external, clamp = (
            torch.randn(rows[1], size),
            torch.rand(rows[2], size) < random.choice([0, 0.2]),
        )
        heat = (torch.rand(rows[3]) + 0.1) * float(not graded and random.random() < 0.7)
        made = {
            "sweeps": hop.Asynchronous("sequential", backend=backend),
            "blocks": hop.Blocks(
                [range(0, size, 2), range(1, size, 2)],
                backend="auto" if interpreted else backend,
            ),
            "parallel": hop.Synchronous(backend=backend),
            "euler": hop.Continuous(dt=RATE, backend=backend),
        }[dynamics]
        network = hop.HopfieldNetwork(couplings, hop.Graded() if graded else None, made)
        cue.requires_grad_(engine in ("stepwise", "recurrence"))
        result = network.run(cue, inputs=inputs, external=external, clamp=clamp, temperature=heat)
        assert result.engine.variant == engine, result.engine
        assert result.engine.name == {"torch": "portable", "triton": "triton"}.get(backend, engine)
        drives = np.broadcast_to(array(inputs) + array(external), (STEPS, batch, size))
        given = graded, drives, array(clamp) > 0, array(heat), result.carry.seed or 0
        expected = plain_run(weight, array(cue), dynamics, *given)
        np.testing.assert_allclose(array(result.state), expected, atol=1e-5)


LONG_RUNS = {
    "dense sweeps": (lambda: some_couplings("dense", 200, False)[0], hop.Asynchronous, 100, 10),
    "sparse sweeps": (lambda: some_couplings("sparse", 200, False)[0], hop.Asynchronous, 1000, 10),
    "dense steps": (lambda: some_couplings("dense", 200, False)[0], hop.Synchronous, 1000, 50),
    "lattice": (
        lambda: hop.Local([[0, 0.7, 0], [0.7, 0, 0.7], [0, 0.7, 0]], (64, 64)),
        hop.Blocks,
        4,
        600,
    ),
    "one large sample": (lambda: some_couplings("sparse", 700, False)[0], hop.Synchronous, 1, 50),
}


@pytest.mark.parametrize("name", LONG_RUNS)
def test_a_seed_gives_one_result_on_every_engine_over_millions_of_draws(name):
    make, dynamics, batch, steps = LONG_RUNS[name]
    couplings, results = make(), []
    for backend in ("numba", "torch"):
        heated = dynamics(temperature=1.3, max_steps=steps, backend=backend)
        network, generator = (
            hop.HopfieldNetwork(couplings, None, heated),
            torch.Generator().manual_seed(1),
        )
        results.append(
            network.run(torch.ones(batch, couplings.size), generator=generator, record=True)
        )
    assert results[0].engine.name != results[1].engine.name
    assert torch.equal(results[0].trajectory, results[1].trajectory)


@pytest.mark.parametrize("batch", [1, 40])
@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Synchronous])
@pytest.mark.parametrize("kind", [hop.Dense, hop.Sparse])
def test_a_field_on_the_very_edge_of_its_noise_falls_as_in_exact_arithmetic(kind, dynamics, batch):
    """Neurons 1 to 40 feel only neuron 0, and an input that puts them on the verge of a flip."""
    weight, generator = torch.zeros(41, 41), torch.Generator()
    weight[1:, 0] = torch.randn(40)
    settings = {"order": "sequential"} if dynamics is hop.Asynchronous else {}
    network = hop.HopfieldNetwork(
        kind(weight), None, dynamics(temperature=2, max_steps=1, **settings)
    )
    call = {"state": torch.ones(batch, 41), "clamp": torch.arange(41) == 0}
    seed = network.run(**call, generator=generator.manual_seed(0)).carry.seed
    places = noise.sample_keys(seed, batch)[:, None], np.arange(41, dtype=np.uint32)
    edge = noise.uniform(places[0], noise.step_keys(seed, 0, 1)[0], places[1]).double().logit()
    external = (edge - weight[:, 0]).float()
    result = network.run(**call, external=external, generator=generator.manual_seed(0))
    assert result.engine.name != "portable"
    assert torch.equal(result.state[:, 1:] > 0, ((weight[:, 0] + external).double() > edge)[:, 1:])


def test_real_dense_weights_that_cancel_leave_a_tie():
    row = torch.randn(50)
    weight = torch.zeros(101, 101)
    weight[0, 1:] = torch.cat([row, -row[torch.randperm(50)]])
    for tie, expected in (("low", -1), ("high", 1)):
        network = hop.HopfieldNetwork(hop.Dense(weight), hop.Binary(tie=tie))
        result = network.run(torch.ones(20, 101), clamp=torch.arange(101) > 0)
        assert (result.engine.name, result.state[:, 0].tolist()) == ("visits", [expected] * 20)


def test_no_two_steps_draw_the_same_numbers_shifted():
    """With 32 bits to a step, a dozen pairs of these 1,000 steps of 65,536 visits would overlap."""
    keys, sample = noise.step_keys(5, 0, 1000), noise.sample_keys(5, 1)
    first, second = np.nonzero(np.triu(abs(keys[:, None, 0] - keys[:, 0].astype(int)) < 65_000, 1))
    assert len(first) > 3
    for early, late in (
        sorted(pair, key=lambda step: keys[step, 0]) for pair in zip(first, second, strict=True)
    ):
        visits = np.arange(500, dtype=np.uint32)
        ahead = noise.uniform(sample, keys[early], visits + (keys[late, 0] - keys[early, 0]))
        assert abs(np.corrcoef(ahead, noise.uniform(sample, keys[late], visits))[0, 1]) < 0.2


def test_a_result_says_why_each_better_engine_declined():
    class Own(hop.Couplings):
        def field(self, state):
            return state

    engine = hop.HopfieldNetwork(hop.Hebbian([[1, 1]])).run(torch.ones(2)).engine
    assert (engine.name, list(engine.declined)) == (
        "visits",
        ["triton", "triton_steps", "strips", "tiles", "lanes"],
    )
    assert "not lanes: it needs 6 samples" in str(engine)
    engine = hop.HopfieldNetwork(Own(2), None, hop.Synchronous()).run(torch.ones(2)).engine
    assert (engine.name, engine.declined["visits"]) == (
        "portable",
        "it runs built-in couplings only",
    )
    with pytest.raises(ValueError, match="built-in couplings only"):
        hop.HopfieldNetwork(Own(2), None, hop.Synchronous(backend="numba"))(torch.ones(2))
