"""Memories that are spread over real processes, over gloo on the loopback interface."""

import os
import subprocess
import sys
import warnings
import weakref
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    set_model_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor
from torch.testing import assert_close

import torch_hopfield as hop

pytestmark = [pytest.mark.cpu, pytest.mark.slow]
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
LABELS = partial(hop.KeyValueMemory, 8, rule="softmax")
BUILDERS = {
    "vectors": partial(hop.VectorMemory, 8),
    "broad": partial(hop.VectorMemory, 8, beta=3, similarity="cosine"),
    "sparse": partial(hop.VectorMemory, 8, beta=0.05, similarity="dot", separation="entmax15"),
    "labels": LABELS,
    "values": partial(LABELS, similarity="euclidean"),
}


def rows(name, count, seed):
    generator = torch.Generator().manual_seed(seed)
    keys = torch.randn(count, 8, generator=generator)
    attached = {"labels": [(keys[:, :3].argmax(1) + seed % 2)], "values": [keys[:, :2].sin()]}
    return keys, *attached.get(name, [])


def assert_same_answers(spread, whole):
    rank = dist.get_rank()
    cues = rows("", (3, 0, 7)[rank], 50 + rank)[0]
    cues[:1] = whole.patterns[-1]
    assert len(spread) == len(whole) and spread.beta == pytest.approx(whole.beta)
    calls = ["forward", "novelty", "overlaps"]
    for call in [*calls, *["energy"] * isinstance(whole, hop.VectorMemory)]:
        found = [getattr(memory, call)(cues.requires_grad_()) for memory in (spread, whole)]
        gradients = [torch.autograd.grad(each.sin().sum(), cues) for each in found]
        assert_close(*zip(found, gradients, strict=True), atol=1e-4, rtol=1e-4)
    assert_close(spread.recognize(cues)[:3], whole.recognize(cues)[:3], atol=1e-4, rtol=1e-4)
    if isinstance(whole, hop.VectorMemory):
        known = torch.arange(8) < 5 if rank == 0 else None
        assert_close(spread(cues, known), whole(cues, known), atol=1e-4, rtol=1e-4)
    elif whole.labels.ndim == 1:
        assert torch.equal(spread.predict(cues), whole.predict(cues))


def answers_as_one_memory(name, folder):
    rank, spread, whole = (
        dist.get_rank(),
        BUILDERS[name](process_group=dist.group.WORLD),
        BUILDERS[name](),
    )
    own = 0
    for turn, counts in enumerate([(40, 0, 9), (1, 5000, 0), (2, 3, 4)]):
        own += counts[rank]
        for memory in spread, whole:
            memory.store(*rows(name, counts[rank], 3 * turn + rank))
        assert len(spread.patterns) == own
        assert_same_answers(spread, whole)
    for memory in spread, whole:
        memory.store(*rows(name, 5, 20)).forget([0, 45, -2])
    familiar = rows("", 30, 21)[0]
    spread.calibrate(familiar.chunk(3)[rank], keep=0.5)
    assert_same_answers(spread, whole.calibrate(familiar, keep=0.5))
    checkpoint.save(get_model_state_dict(spread), checkpoint_id=folder / name)
    if rank == 0:
        torch.save(whole.state_dict(), folder / f"{name}.pt")
    dist.barrier()


def resumes(name, folder):
    spread, whole = BUILDERS[name](process_group=dist.group.WORLD), BUILDERS[name]()
    checkpoint.load(state := get_model_state_dict(spread), checkpoint_id=folder / name)
    set_model_state_dict(spread, state)
    whole.load_state_dict(torch.load(folder / f"{name}.pt"))
    for memory in spread, whole:
        memory.store(*rows(name, 2, 30 + dist.get_rank()))
    assert_same_answers(spread, whole)


def fails_on_all_ranks():
    rank, (keys, labels) = dist.get_rank(), rows("labels", 4, dist.get_rank())
    for group in dist.group.WORLD, None:
        memory = LABELS(process_group=group)
        with pytest.raises(ValueError, match="different shapes or types"):
            memory.store(keys, labels if rank else keys)
        with pytest.raises(ValueError, match="holds -1"):
            memory.store(keys, labels).store(keys, labels * 0 - int(rank == 1))
        assert len(memory) == 12
    memory = LABELS(process_group=dist.group.WORLD).store(keys, labels)
    with pytest.raises(ValueError, match="NaN"):
        memory(keys / rank)
    with pytest.raises(ValueError, match="forget the same"):
        memory.forget(rank)
    with pytest.raises(ValueError, match="rule='softmax'"):
        hop.KeyValueMemory(8, process_group=dist.group.WORLD)
    with pytest.warns(hop.HopfieldWarning, match="one rank's"):
        hop.VectorMemory(8).store(keys, gather=False).state_dict()


def keeps_its_share_of_a_dtensor_and_under_ddp():
    keys, mesh = rows("", 10, 0)[0], init_device_mesh("cpu", (3,))
    memory = hop.VectorMemory(8, process_group=dist.group.WORLD)
    with pytest.raises(ValueError, match=r"Shard\(0\)"):
        memory.store(distribute_tensor(keys, mesh, [Shard(1)]))
    memory.store(distribute_tensor(keys, mesh, [Shard(0)]))
    head = hop.KeyValueMemory(8).store(*rows("labels", 20, 0))
    model = torch.nn.Sequential(torch.nn.Linear(8, 8), memory, head)
    wrapped, solved = torch.nn.parallel.DistributedDataParallel(model), []
    for _ in range(2):
        wrapped(keys).sum().backward()
        solved.append(head._hop_prepared())
    assert torch.equal(memory.patterns, keys.chunk(3)[dist.get_rank()]) and solved[0] is solved[1]


class Noted(hop.VectorMemory):
    note = "none"

    def get_extra_state(self):
        return self.note

    def set_extra_state(self, note):
        self.note = note


def resumes_inside_ddp(folder):
    def model():
        return torch.nn.Sequential(torch.nn.Linear(8, 8), Noted(8, process_group=dist.group.WORLD))

    saved, keys = model(), rows("", 9, dist.get_rank())[0]
    saved[1].store(keys).calibrate(keys + 1).note = "kept"
    state = get_model_state_dict(torch.nn.parallel.DistributedDataParallel(saved))
    checkpoint.save(state, checkpoint_id=folder / "ddp")
    for strict in True, False:
        wrapped = torch.nn.parallel.DistributedDataParallel(loaded := model())
        checkpoint.load(state := get_model_state_dict(wrapped), checkpoint_id=folder / "ddp")
        set_model_state_dict(wrapped, state, options=StateDictOptions(strict=strict))
        assert (len(loaded[1]), loaded[1].note) == (27, "kept")
        assert_close((loaded(keys), loaded[1].threshold), (saved(keys), saved[1].threshold))
    average = torch.optim.swa_utils.AveragedModel(saved)
    saved[1].store(-keys)
    average.update_parameters(saved)
    assert_close(average(-keys), saved(-keys))


def refuses_shares_that_do_not_belong_together(folder):
    rank, memory = dist.get_rank(), hop.VectorMemory(8, process_group=dist.group.WORLD)
    early = memory.store(rows("", 4, rank)[0]).state_dict()
    late = memory.store(rows("", 4, 5 + rank)[0]).forget(range(12)).state_dict()
    with pytest.raises(hop.CheckpointError, match="different times"):
        memory.load_state_dict(late if rank else early)
    assert torch.equal(memory.patterns, rows("", 4, 5 + rank)[0])
    without_history = {name: slot[:-1] for name, slot in early["_extra_state"].items()}
    memory.load_state_dict({"_extra_state": without_history})
    assert torch.equal(memory.patterns, rows("", 4, rank)[0])

    side = int(rank == 2)
    group = [dist.new_group(ranks) for ranks in ([0, 1], [2])][side]
    saved = hop.VectorMemory(8, process_group=group).store(rows("", 300 * (1 + side), rank)[0])
    for name, key in ("shared", "memory"), ("apart", f"memory {side}"):
        checkpoint.save({key: saved}, checkpoint_id=folder / name)
    loaded = hop.VectorMemory(8, process_group=group)
    with pytest.raises(hop.CheckpointError, match="key of its own"):
        checkpoint.load({"memory": loaded}, checkpoint_id=folder / "shared")
    checkpoint.load({f"memory {side}": loaded}, checkpoint_id=folder / "apart")
    assert torch.equal(loaded.patterns, saved.patterns)


def lets_go_of_a_destroyed_group():
    group, (keys, labels) = dist.new_group(), rows("labels", 4, dist.get_rank())
    memories = [
        hop.VectorMemory(8, process_group=group).store(keys),
        LABELS(process_group=group).store(keys, labels),
    ]
    answers = [memory(keys.requires_grad_()) for memory in memories]
    dist.destroy_process_group(group)
    group = weakref.ref(group)
    assert group() is None
    for memory, answer in zip(memories, answers, strict=True):
        for exchange in partial(memory, keys), answer.sum().backward:
            with pytest.raises(RuntimeError, match="before destroy_process_group"):
                exchange()
        assert torch.equal(memory.double().patterns, keys.double()) and len(memory) == 12


def test_three_ranks_answer_as_one_memory_and_two_resume_it(tmp_path):
    for ranks in 3, 2:
        command = ["torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
        subprocess.run(
            [sys.executable, "-m", *command, f"--nproc-per-node={ranks}", "-m", __name__, tmp_path],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK},
            check=True,
            timeout=400,
        )


if __name__ == "__main__":
    warnings.simplefilter("error", hop.HopfieldWarning)
    dist.init_process_group("gloo")
    if dist.get_world_size() == 3:
        lets_go_of_a_destroyed_group()
        fails_on_all_ranks()
        keeps_its_share_of_a_dtensor_and_under_ddp()
        resumes_inside_ddp(Path(sys.argv[1]))
        refuses_shares_that_do_not_belong_together(Path(sys.argv[1]))
        for name in BUILDERS:
            answers_as_one_memory(name, Path(sys.argv[1]))
    for name in BUILDERS:
        resumes(name, Path(sys.argv[1]))
    dist.destroy_process_group()
