"""A memory stays right however its patterns change: cut short, averaged, or written in place."""

import copy
import itertools
import pickle
import sys
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch import nn
from torch.optim import swa_utils
from torch.testing import assert_close

import torch_hopfield as hop
from tests.modules import MEMORIES, empty, example, fill, filled
from torch_hopfield._support.ranks import Ranks

pytestmark = pytest.mark.filterwarnings("ignore::torch_hopfield.HopfieldWarning")
every_memory = pytest.mark.parametrize("name", MEMORIES)


class InterruptAt:
    """Raises KeyboardInterrupt at the `count`-th line that runs in the files of these `names`."""

    def __init__(self, count, *names):
        self.left, self.names = count, names

    def __call__(self, frame, event, argument):
        if not any(name in frame.f_code.co_filename for name in self.names):
            return None
        self.left -= event == "line"
        if self.left == 0 and event == "line":
            raise KeyboardInterrupt
        return self

    def cuts_short(self, change, *arguments):
        tracer = sys.gettrace()
        with torch.enable_grad(), torch.inference_mode(False):
            sys.settrace(self)
            try:
                change(*arguments)
            except KeyboardInterrupt:
                return True
            finally:
                sys.settrace(tracer)
        return False


def same(first, second):
    first, second = first.state_dict(), second.state_dict()
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def answers(memory, cues):
    torch.manual_seed(3)
    return memory(cues)


@pytest.mark.cpu
@pytest.mark.parametrize("name", ["storkey", "projection", "orbit", "labels"])
@pytest.mark.parametrize("change", ["forget", "store"])
@pytest.mark.slow
def test_an_interrupted_change_is_made_whole_or_not_at_all(name, change):
    def changed(memory):
        torch.manual_seed(2)
        return memory.forget(0) if change == "forget" else fill(memory, name)

    def fresh():
        torch.manual_seed(1)
        return fill(fill(empty(name), name), name)

    before, after = fresh(), changed(fresh())
    for count in itertools.count(1):
        if not InterruptAt(count, "memories").cuts_short(changed, memory := fresh()):
            break
        assert same(memory, after) or (same(memory, before) and same(changed(memory), after))
    assert count > 10


@pytest.mark.cpu
@pytest.mark.parametrize("name", ["storkey", "projection", "labels"])
@pytest.mark.parametrize("grows", [False, True])
def test_an_interrupted_load_inside_a_model_is_made_whole_or_not_at_all(name, grows):
    before, after = filled(name), fill(filled(name), name) if grows else filled(name)
    saved, outcomes = nn.Sequential(after).state_dict(), set()
    for count in itertools.count(1, 29):
        model = nn.Sequential(copy.deepcopy(before))
        interrupt = InterruptAt(count, "torch_hopfield", "module.py")
        if not interrupt.cuts_short(model.load_state_dict, saved):
            break
        outcomes.add((same(model[0], before), same(model[0], after)))
    assert (True, False) in outcomes and (False, False) not in outcomes


@every_memory
@pytest.mark.parametrize("change", ["store", "forget", "load"])
def test_a_change_in_inference_mode_leaves_an_ordinary_memory(name, change):
    memory, cues = filled(name), example(name)
    other = fill(filled(name), name)
    with torch.inference_mode():
        if change == "load":
            memory.load_state_dict(other.state_dict())
        else:
            fill(memory, name) if change == "store" else memory.forget(0)
        memory(cues)
    assert not any(buffer.is_inference() for buffer in memory.buffers())
    if (output := memory(cues.requires_grad_())).requires_grad:
        output.sum().backward()
    memory.load_state_dict(other.state_dict())
    assert same(memory, other)


@every_memory
@pytest.mark.parametrize("tool", ["multi_avg_fn", "avg_fn", "parameters alone"])
def test_an_averaged_model_follows_a_memory_that_changes(name, tool):
    model = nn.ModuleList([filled(name), nn.Linear(1, 1)])
    options = {}
    if tool != "parameters alone":
        options = {tool: getattr(swa_utils, f"get_ema_{tool}")(0.5), "use_buffers": True}
    average = swa_utils.AveragedModel(model, **options)
    average = copy.deepcopy(average) if options else pickle.loads(pickle.dumps(average))
    cues, count = example(name), len(model[0])
    for bias, forgotten in (1.0, range(count)), (3.0, []):
        fill(model[0], name).forget(forgotten)
        nn.init.constant_(model[1].bias, bias)
        average.update_parameters(model)
        assert same(average.module[0], model[0])
        assert_close(answers(average.module[0], cues), answers(model[0], cues))
    assert average.module[1].bias == 2


def test_an_average_of_unlike_labels_is_refused():
    own, new = (hop.KeyValueMemory(2).store([1.0, 0], x).state_dict()["labels"] for x in (0, 8))
    with pytest.raises(ValueError, match="cannot be averaged"):
        own.copy_(0.999 * own + 0.001 * new)


@pytest.mark.parametrize("name", ["vector", "labels", "values", "local_values", "orbit", "poses"])
def test_a_write_through_data_is_noticed(name):
    memory, other = filled(name), filled(name)
    cues = other.patterns.clone()
    memory(cues)
    for own, new in zip(memory.buffers(), other.buffers(), strict=True):
        own.data.copy_(new)
    assert_close(memory(cues), other(cues))


def test_new_contents_of_a_large_memory_are_noticed():
    memory, new = hop.VectorMemory(64).store(torch.randn(9000, 64)), 3 * torch.randn(9000, 64)
    memory(new[0])
    memory.patterns.data.copy_(new)
    assert memory.recognize(new[:50]).index.tolist() == list(range(50))


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", ["threshold", "masks"])
def test_a_distributed_checkpoint_drops_no_threshold_and_no_masks(name, tmp_path):
    def model(full):
        pictures = torch.randn(3, 4, 4)
        if name == "masks":
            return nn.Sequential(
                hop.OrbitMemory((4, 4)).store(pictures, pictures > -1 if full else None)
            )
        memory = hop.VectorMemory((4, 4)).store(pictures)
        return nn.Sequential(memory.calibrate(torch.randn(9, 4, 4)) if full else memory)

    for full in False, True:
        saved, loaded = model(full), model(full)
        checkpoint.save({"model": saved}, checkpoint_id=tmp_path / str(full))
        checkpoint.load({"model": loaded}, checkpoint_id=tmp_path / str(full))
        assert same(loaded, saved)
    with pytest.raises(checkpoint.CheckpointException, match=f"has model.0.{name}, but"):
        checkpoint.load({"model": model(False)}, checkpoint_id=tmp_path / "True")


@pytest.mark.cpu
@pytest.mark.parametrize(("memory_on", "chosen", "gpu"), [("cpu", 0, 2), ("cpu", 1, 1), (3, 0, 3)])
def test_nccl_exchanges_on_the_gpu_of_its_rank(memory_on, chosen, gpu, monkeypatch):
    entered = []

    @contextmanager
    def device(where):
        entered.append(where)
        yield

    for name, value in {"get_backend": "nccl", "get_rank": 0, "get_world_size": 1}.items():
        monkeypatch.setattr(dist, name, mock.Mock(return_value=value))
    for name, value in {"device_count": 4, "is_initialized": 1, "current_device": chosen}.items():
        monkeypatch.setattr(torch.cuda, name, mock.Mock(return_value=value))
    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(dist, "all_gather_object", mock.Mock())
    monkeypatch.setenv("LOCAL_RANK", "2")
    where = torch.device("cpu") if memory_on == "cpu" else torch.device("cuda", memory_on)
    ranks, values = Ranks(None, where), mock.Mock(device=where)
    values.to.return_value = torch.zeros(0)
    ranks.all_gather_object(None)
    assert entered == [torch.device("cuda", gpu)]
    if memory_on == "cpu":
        assert ranks.all_reduce(values).is_cpu
        values.to.assert_called_once_with(torch.device("cuda", gpu))
