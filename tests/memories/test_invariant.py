import itertools
from contextlib import nullcontext

import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import digits


def shifted_trial(count, strength, noise, cues=100):
    patterns = hop.patterns.random(count, 1024)
    memory = hop.InvariantMemory(1024, hop.Transformation.shift(1024, 1), strength=strength)
    which, offsets = torch.randint(count, (cues,)), torch.randint(1024, (cues,))
    moved = torch.stack([patterns[k].roll(-int(n)) for k, n in zip(which, offsets, strict=True)])
    found = memory.store(patterns).recognize(hop.patterns.corrupt(moved, noise))
    return ((found.index == which) & (found.steps == offsets)).float().mean()


@pytest.mark.filterwarnings("ignore:.*not stable")
@pytest.mark.parametrize(
    ("count", "strength", "noise", "least", "most"),
    [
        (10, 0.5, 0.0, 0.95, 1),
        (10, 0.5, 0.1, 0.95, 1),
        (10, 0.5, 0.2, 0.4, 0.9),
        (10, 0.5, 0.3, 0, 0.05),
        (10, 0.25, 0.1, 0, 0.2),
        (10, 0.75, 0.1, 0, 0.05),
        (30, 0.5, 0.1, 0, 0.15),
    ],
)
def test_the_share_recognised_with_the_right_step_count(count, strength, noise, least, most):
    assert least <= shifted_trial(count, strength, noise) <= most


def test_a_pattern_that_was_never_stored_is_not_recognised():
    memory = hop.InvariantMemory(1024, hop.Transformation.shift(1024, 1))
    found = memory.store(hop.patterns.random(10, 1024)).recognize(hop.patterns.random(10, 1024))
    assert found.index.tolist() == found.steps.tolist() == [-1] * 10


def test_rotations_are_counted_with_a_learned_transformation():
    before = hop.patterns.random(200, (16, 16))
    weight = hop.rules.transformation(before, before.rot90(1, (1, 2)))
    memory = hop.InvariantMemory((16, 16), hop.Transformation.nearest(weight)).store(before[:2])
    found = memory.recognize(torch.stack([before[1].rot90(-turns) for turns in range(4)]))
    assert found.index.tolist() == [1] * 4
    assert found.steps.tolist() == [0, 1, 2, 3]


def shifts(shape=(28, 28)):
    return [hop.Transformation.shift(shape, by) for by in ((0, 1), (1, 0))]


def test_100_digits_are_recognised_under_any_shift_with_the_step_count():
    images, offsets = digits(100), torch.randint(28, (100, 2))
    cues = torch.stack(
        [x.roll((-r, -c), (0, 1)) for x, (c, r) in zip(images, offsets.tolist(), strict=True)]
    )
    found = hop.InvariantMemory((28, 28), shifts(), rule="sharp").store(images).recognize(cues)
    right = (found.index == torch.arange(100)) & (found.shift == offsets).all(1)
    assert (right & (found.steps == offsets[:, 0] + 28 * offsets[:, 1])).float().mean() >= 0.9


@pytest.mark.parametrize("rule", ["hebb", "sharp"])
def test_the_path_visits_every_product_of_generators_that_do_not_commute(rule):
    patterns, shape = hop.patterns.random(2, (16, 16)), (16, 16)
    generators = [hop.Transformation.rotation(shape), hop.Transformation.reflection(shape)]
    memory = hop.InvariantMemory(
        shape, [*generators, hop.Transformation.shift(shape, 8)], rule=rule
    )
    powers = list(itertools.product(range(2), range(2), range(4)))
    cues = [patterns[1].rot90(-i).flip([1] * j).roll(8 * k, 1) for k, j, i in powers]
    found = memory.store(patterns).recognize(torch.stack(cues))
    assert (found.index == 1).all()
    assert found.steps.tolist() == list(range(16))
    assert found.shift.flip(1).tolist() == [list(power) for power in powers]


def test_stripes_that_the_first_generator_leaves_alone_still_travel():
    stripes = hop.patterns.random(1, (28, 1))[0].expand(28, 28)
    found = (
        hop.InvariantMemory((28, 28), shifts(), rule="sharp")
        .store(stripes)
        .recognize(stripes.roll(-3, 0))
    )
    assert (found.index, found.shift.tolist()) == (0, [0, 3])


@pytest.mark.parametrize("rule", ["hebb", "sharp"])
def test_one_digit_is_told_from_a_blank_and_from_other_digits(rule):
    images, memory = digits(10), hop.InvariantMemory((28, 28), shifts()[0], rule=rule)
    with (
        pytest.warns(hop.HopfieldWarning, match="rule='sharp'") if rule == "hebb" else nullcontext()
    ):
        memory.store(images[3])
    found = memory.recognize(torch.stack([images[3].roll(-k, 1) for k in range(28)]))
    assert (found.index.tolist(), found.steps.tolist()) == ([0] * 28, list(range(28)))
    others = memory.recognize(torch.cat([-torch.ones(1, 28, 28), images[:3], images[4:]]))
    assert others.index.tolist() == others.steps.tolist() == [-1] * 10


def test_it_holds_at_a_temperature_of_0_2():
    patterns, dynamics = hop.patterns.random(3, 1024), hop.Synchronous(temperature=0.2)
    memory = hop.InvariantMemory(1024, hop.Transformation.shift(1024, 1), dynamics=dynamics)
    found = memory.store(patterns).recognize(torch.stack([patterns[1].roll(-k) for k in range(20)]))
    assert (found.index.tolist(), found.steps.tolist()) == ([1] * 20, list(range(20)))
    assert (memory.network.dynamics.max_steps, dynamics.max_steps) == (1044, 100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": hop.Asynchronous()}, "all have to move at once"),
        ({"dynamics": hop.Blocks()}, "all have to move at once"),
        ({"dynamics": hop.Continuous()}, "all the way"),
        ({"dynamics": hop.Synchronous(temperature=1)}, "fades"),
        ({"dynamics": hop.Synchronous(max_steps=3), "max_steps": 4}, "give only one"),
        ({"transformation": []}, "non-empty list"),
        ({"transformation": [hop.Transformation([0] * 4), torch.eye(4)]}, "nearest"),
        ({"transformation": [hop.Transformation([0] * n) for n in (4, 5)]}, "acts on 5"),
        ({"rule": "sharp", "strength": 1}, "less than 1"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hop.InvariantMemory(4, **{"transformation": hop.Transformation.shift(4, 1), **options})


def test_orbit_memory_recognises_1000_digits_under_any_shift():
    images = digits(1000)
    which, shifts = torch.randperm(1000)[:200], torch.randint(28, (200, 2))
    pairs = zip(images[which], shifts.tolist(), strict=True)
    moved = torch.stack([image.roll(shift, (0, 1)) for image, shift in pairs])
    found = hop.OrbitMemory((28, 28)).store(images).recognize(hop.patterns.corrupt(moved, 0.1))
    assert ((found.index == which) & (found.shift == shifts).all(1)).float().mean() >= 0.99


def poses(pattern, group):
    sides = [pattern, pattern.flip(-1)]
    turned = [side.rot90(k, (-2, -1)) for side in sides for k in range(4)]
    shifts = list(itertools.product(range(5), repeat=2)) if "shifts" in group else [(0, 0)]
    chosen = turned if "dihedral" in group else [pattern]
    return torch.stack([image.roll(shift, (-2, -1)) for image in chosen for shift in shifts])


@pytest.mark.parametrize("group", ["shifts", "dihedral", "shifts+dihedral"])
def test_every_pose_of_a_real_multi_channel_pattern_is_found(group, monkeypatch):
    monkeypatch.setattr("torch_hopfield._support.chunks.CHUNK_ENTRIES", 20_000)
    patterns = torch.randn(30, 3, 5, 5)
    memory, cues = hop.OrbitMemory((3, 5, 5), group).store(patterns), poses(patterns[27], group)
    found = memory.recognize(cues + 0.1 * torch.randn_like(cues))
    assert (found.index == 27).all()
    assert found.element.tolist() == list(range(len(cues)))
    assert torch.equal(found.posed, cues)
    assert torch.equal(memory.transform(found.state, found.element), cues)
    assert (memory(cues) == patterns[27]).all()


def test_one_dimension_and_a_users_own_maps():
    patterns, maps = torch.randn(4, 50), [torch.randperm(50) for _ in range(3)]
    found = hop.OrbitMemory(50).store(patterns).recognize(patterns[2].roll(13))
    assert (found.index, found.shift.tolist()) == (2, [13])
    found = hop.OrbitMemory(50, maps).store(patterns).recognize(patterns[3, maps[1]])
    assert (found.index, found.element) == (3, 1)


def test_soft_retrieval_equals_a_softmax_over_all_poses():
    patterns, cue = torch.randn(3, 5, 5), torch.randn(5, 5)
    memory = hop.OrbitMemory((5, 5), similarity="dot", beta=4.0).store(patterns)
    scores = torch.stack([(poses(pattern, "shifts") * cue).mean((1, 2)) for pattern in patterns])
    weights = (4 * scores).exp().sum(1)
    assert_close(memory(cue), torch.einsum("p,pij->ij", weights / weights.sum(), patterns))


def test_orbit_memory_rejects_unrelated_cues():
    memory = hop.OrbitMemory((16, 16)).store(hop.patterns.random(20, (16, 16)))
    assert (memory.recognize(hop.patterns.random(50, (16, 16))).index == -1).all()
