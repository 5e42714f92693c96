import pytest
import torch

import torch_hopfield as hop
from tests.reference import all_states, digits


@pytest.mark.parametrize("cyclic", [True, False])
def test_a_sequence_is_replayed_from_a_noisy_frame(cyclic):
    frames = hop.patterns.random(10, (20, 20))
    memory = hop.SequenceMemory((20, 20), cyclic=cyclic).store(frames[:4]).store(frames[4:])
    replayed = memory.replay(hop.patterns.corrupt(frames[:1], 0.1)[0], 14)
    steps = torch.arange(1, 15)
    assert torch.equal(replayed[1:], frames[steps % 10 if cyclic else steps.clamp(max=9)])


@pytest.mark.filterwarnings("ignore:.*not stable")
@pytest.mark.parametrize(("load", "survives"), [(0.23, True), (0.31, False)])
def test_sequences_break_down_near_a_load_of_0_269(load, survives):
    frames = hop.patterns.random(round(load * 3000), 3000)
    last = hop.SequenceMemory(3000).store(frames).replay(frames[0], 200)[-1]
    assert ((last * frames[200]).mean() > 0.8) == survives


def test_the_sharp_rule_replays_more_digits_than_there_are_neurons():
    frames = digits(2500)[:1500]
    memory = hop.SequenceMemory((28, 28), rule="sharp").store(frames)
    replayed = memory.replay(hop.patterns.corrupt(frames[:1], 0.05)[0], 1499)
    assert (replayed[1:] == frames[1:]).flatten(1).all(1).float().mean() >= 0.99


def test_projection_replays_correlated_frames():
    frames = digits(10)
    memory = hop.SequenceMemory((28, 28), rule="projection").store(frames)
    assert torch.equal(memory.replay(frames[0], 9), frames)


@pytest.mark.filterwarnings("ignore:.*not stable")
def test_a_cubic_memory_of_100_neurons_holds_200_patterns():
    patterns = hop.patterns.random(200, 100)
    assert hop.DenseMemory(100).store(patterns).is_fixed_point(patterns).float().mean() >= 0.95


@pytest.mark.filterwarnings("ignore:.*not stable")
@pytest.mark.parametrize(("degree", "function"), [(3, lambda u: u**3), ("exp", torch.exp)])
def test_fixed_points_of_a_dense_memory_are_the_local_minima(degree, function):
    patterns, states = hop.patterns.random(5, 8), all_states(8)
    neighbours = states[:, None] * (1 - 2 * torch.eye(8))
    own, other = (-function((x @ patterns.T).double()).sum(-1) for x in (states, neighbours))
    memory = hop.DenseMemory(8, degree=degree).store(patterns)
    assert torch.equal(memory.is_fixed_point(states), (other >= own[:, None] - 1e-9).all(-1))


@pytest.mark.slow
def test_records_are_recalled_from_a_fifth_of_their_entries():
    records = hop.patterns.records(250, 50, 20)
    known = (torch.rand(250, 50).argsort(1) < 10).repeat_interleave(20, 1)
    memory = hop.ExcitatoryInhibitoryMemory(50, 20).store(records)
    assert (memory(records * known) == records).all(1).sum() >= 245
    clue = hop.patterns.occlude(records[:10], 0.8)
    clue[:, :20] = clue[:, :20].roll(1, 1)
    assert torch.equal(memory(clue), records[:10])


def test_records_must_be_one_hot():
    with pytest.raises(ValueError, match="one-hot"):
        hop.ExcitatoryInhibitoryMemory(2, 2).store([1, 1, 0, 1])
