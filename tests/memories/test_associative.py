import io
import math
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import bits, digits
from torch_hopfield.memories.storkey import StorkeyProgress

RULES = ["hebb", "storkey", "projection", "perceptron", "mpf"]
overloaded = pytest.mark.filterwarnings("ignore:.*not stable")


def test_one_pattern_is_always_recalled_and_the_cue_is_untouched():
    memory, cue = hop.AssociativeMemory(8).store(bits("11110000")), bits("01110001")
    for seed in range(100):
        torch.manual_seed(seed)
        assert torch.equal(memory(cue), bits("11110000"))
    assert torch.equal(cue, bits("01110001"))
    assert torch.equal(memory(cue, clamp=bits("10000000") > 0), bits("01110000"))


def test_unstable_patterns_warn_and_name_a_rule_that_copes():
    patterns = torch.stack([bits("11111110"), bits("11111101"), bits("11111011")])
    with pytest.warns(hop.HopfieldWarning, match=r"not stable.*rule='projection'"):
        hop.AssociativeMemory(8).store(patterns)
    assert torch.equal(hop.AssociativeMemory(8, "projection").store(patterns)(patterns), patterns)


@overloaded
def test_projection_recalls_100_digits_where_hebb_recalls_none_of_10():
    for rule, count, least, most in (("projection", 100, 99, 100), ("hebb", 10, 0, 0)):
        images = digits(count)
        memory = hop.AssociativeMemory((28, 28), rule).store(images)
        recalled = memory(hop.patterns.corrupt(images, 0.1))
        assert least <= (recalled == images).flatten(1).all(1).sum() <= most


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("values", [(-1, 1), (0, 1)])
def test_every_rule_recalls(rule, values):
    patterns = hop.patterns.random(5, (10, 12), values=values)
    memory = hop.AssociativeMemory((10, 12), rule, neurons=hop.Binary(values)).store(patterns)
    found = memory.recognize(hop.patterns.corrupt(patterns, 0.1, values=values))
    assert found.index.tolist() == [0, 1, 2, 3, 4]
    assert torch.equal(found.state, patterns)
    assert memory.overlaps(patterns).diagonal().tolist() == [1] * 5


@pytest.mark.parametrize("rule", RULES)
def test_the_history_of_storing_and_forgetting_does_not_matter(rule):
    patterns = hop.patterns.random(6, 100)
    at_once = hop.AssociativeMemory(100, rule).store(patterns[[0, 2, 3, 4]])
    in_parts = hop.AssociativeMemory(100, rule).store(patterns[:2]).store(patterns[2:])
    in_parts.forget([1, -1])
    assert torch.equal(in_parts.patterns, at_once.patterns)
    assert torch.equal(in_parts.couplings.dense(), at_once.couplings.dense())
    assert len(in_parts.forget(range(4))) == 0


@pytest.mark.parametrize("rule", RULES)
def test_a_new_memory_recalls_after_loading(rule):
    patterns, file = hop.patterns.random(4, 100), io.BytesIO()
    torch.save(hop.AssociativeMemory(100, rule).store(patterns).state_dict(), file)
    memory = hop.AssociativeMemory(100, rule)
    memory.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(memory(hop.patterns.corrupt(patterns, 0.1)), patterns)


def test_a_function_can_be_the_rule():
    patterns = hop.patterns.random(3, 80)
    memory = hop.AssociativeMemory(80, lambda rows: hop.rules.hebb(rows).sign()).store(patterns)
    assert torch.equal(memory.couplings.dense(), hop.rules.hebb(patterns).sign())


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.tolist(),
        lambda x: x.cpu().numpy().astype(np.int8),
        lambda x: x.flip(0).cpu().numpy()[::-1],
        lambda x: x > 0,
        lambda x: x.long(),
    ],
)
def test_arrays_lists_booleans_and_integers_are_taken(convert):
    patterns = hop.patterns.random(2, 40)
    memory = hop.AssociativeMemory(40).store(convert(patterns))
    assert torch.equal(memory(convert(patterns)), patterns)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda m: m.store(torch.ones(8, 3)), r"\(8, 3\).*transpose"),
        (lambda m: m.store(torch.tensor([0, 255] * 4)), r"0 to 255.*binarize"),
        (lambda m: m.store(torch.full((8,), math.nan)), "NaN"),
        (lambda m: m.store(torch.ones(8, device="meta")), "is on meta"),
        (lambda m: m.store("11110000"), "must be a tensor"),
        (lambda m: m.forget([0, 1]), "out of range"),
        (lambda m: m(torch.full((8,), math.inf)), "infinity"),
        (lambda m: hop.AssociativeMemory(8)(torch.ones(8)), "empty"),
        (lambda m: hop.AssociativeMemory(8, "oja"), "rule must be one of"),
        (lambda m: hop.AssociativeMemory(10**6, "storkey"), "limit"),
    ],
)
def test_misuse_is_refused_and_changes_nothing(misuse, message):
    memory = hop.AssociativeMemory(8).store(bits("11110000"))
    with pytest.raises((ValueError, TypeError), match=message):
        misuse(memory)
    assert torch.equal(memory.patterns, bits("11110000")[None])
    assert torch.equal(memory(bits("01110001")), bits("11110000"))


def test_a_reversed_pattern_and_a_mixture_are_stable_but_not_recognised():
    patterns = hop.patterns.random(3, 2000)
    memory = hop.AssociativeMemory(2000).store(patterns)
    spurious = torch.stack([-patterns[0], patterns.sum(0).sign()])
    assert memory.is_fixed_point(spurious).all()
    assert memory.recognize(spurious).index.tolist() == [-1, -1]
    assert (memory.overlaps(spurious[1]) - 0.5).abs().max() < 0.07


@pytest.mark.hardware
def test_many_random_states_end_in_a_pattern_or_its_reverse():
    memory = hop.AssociativeMemory(4000).store(hop.patterns.random(8, 4000))
    overlaps = memory.overlaps(memory(hop.patterns.random(300, 4000)))
    assert (overlaps.abs().amax(-1) == 1).float().mean() > 0.45


@overloaded
def test_the_bit_error_stays_below_hoeffdings_bound():
    patterns = hop.patterns.random(109, 1000)
    field = hop.AssociativeMemory(1000).store(patterns).field(patterns)
    assert 0 < (field * patterns < 0).float().mean() < math.exp(-1000 / (2 * 109)) < 0.0103


def test_multilevel_neurons_hold_5_patterns_but_not_20():
    levels = (-3, -1, 1, 3)
    patterns = hop.patterns.random(20, 1000, values=levels)
    memory = hop.AssociativeMemory(1000, "multilevel").store(patterns[:5])
    assert torch.equal(memory(hop.patterns.corrupt(patterns[:5], 0.1, values=levels)), patterns[:5])
    with pytest.warns(hop.HopfieldWarning, match="not stable"):
        memory.store(patterns[5:])


def test_the_clipped_rule_completes_sparse_patterns():
    records = hop.patterns.records(20, 10, 30)
    memory = hop.AssociativeMemory(300, "clipped").store(records)
    assert torch.equal(memory(hop.patterns.occlude(records, 0.5)), records)


@pytest.mark.parametrize("values", [(-1, 1), (0, 1)])
def test_storkey_carries_on_as_if_it_had_seen_all_at_once(values):
    patterns = hop.patterns.random(40, 60, values=values)
    memory = hop.AssociativeMemory(60, "storkey", neurons=hop.Binary(values))
    memory.store(patterns[30:33]).forget([0, 1, 2])
    for count in range(1, 41):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            memory.store(patterns[count - 1])
        assert torch.equal(memory.couplings.dense(), hop.rules.storkey(patterns[:count] > 0))
        assert bool(caught) != memory.is_fixed_point(patterns[:count]).all()
    assert caught


def test_storkeys_fields_follow_batches_of_any_size():
    patterns, progress = hop.patterns.random(12, 30), StorkeyProgress()
    for count in (3, 4, 6, 12, 12, 5):
        weight = progress.learn(patterns[:count])
        assert_close(progress.fields, patterns[:count].to(weight.dtype) @ weight)
