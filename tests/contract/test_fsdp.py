"""Two processes under FSDP2, over gloo on the loopback interface."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

import torch_hopfield as hop
from tests.contract.common import needs_torch
from tests.modules import CONTROL, LAYERS, SHIFT, N, example, filled, ordered

pytestmark = [pytest.mark.cpu, pytest.mark.slow, needs_torch("2.8", "FSDP2 on the CPU")]
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


class Retrieval(nn.Module):
    def __init__(self):
        super().__init__()
        self.patterns = nn.Parameter(torch.randn(6, N))

    def forward(self, query):
        return hop.retrieve(query, self.patterns)


def hebbian():
    return hop.HopfieldNetwork(hop.Hebbian(torch.randn(6, N), trainable=True), None, ordered())


def strengths():
    """FSDP2 refuses a parameter with no dimensions, so each number has one."""
    factor, gain = (nn.Parameter(torch.tensor([value])) for value in (0.2, 0.9))
    couplings = hop.Hebbian(torch.randn(6, N), trainable=True) + factor * SHIFT(N, 1)
    return hop.HopfieldNetwork(couplings, hop.Graded(gain=gain), hop.Synchronous(max_steps=3))


OWN = {
    "retrieval": Retrieval,
    "strengths": strengths,
    "hebbian": hebbian,
    "sharded couplings": hebbian,
}
NAMES = [*LAYERS, *CONTROL, "binary_network", "continuous_network", "associative", *OWN]


def build(name, seed):
    torch.manual_seed(seed)
    return nn.Sequential(OWN[name]() if name in OWN else filled(name), nn.PReLU())


def sharded(name, model, mesh):
    # The couplings' own `forward` is never called, so their parameters stay sharded in a run.
    fully_shard(model[0].couplings if name == "sharded couplings" else model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def train(model, optimizer, inputs):
    optimizer.zero_grad()
    (model(inputs) - 0.3).square().mean().backward()
    optimizer.step()


def momentum(model):
    return torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)


def trains_saves_and_resumes(name, mesh, folder):
    alone = build(name, 0)
    inputs = torch.randn(4, N) if name in OWN else example(name, 4)
    model, share = sharded(name, copy.deepcopy(alone), mesh), inputs.chunk(2)[dist.get_rank()]
    optimizer, plain = momentum(model), momentum(alone)
    for _ in range(2):
        train(model, optimizer, share)
        train(alone, plain, inputs)
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    checkpoint.save(state, checkpoint_id=folder)

    model = sharded(name, build(name, 1), mesh)
    optimizer = momentum(model)
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    checkpoint.load(state, checkpoint_id=folder)
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    train(model, optimizer, share)
    train(alone, plain, inputs)
    if name == "retrieval":
        assert_close(hop.retrieve(inputs, model[0].patterns), alone[0](inputs))
    if name == "hebbian":
        assert_close(model[0].run(inputs).state, alone[0](inputs))
    assert_close(model(inputs), alone(inputs), atol=1e-4, rtol=1e-4)


def starts_on_meta(mesh):
    with torch.device("meta"):
        model = nn.Sequential(
            hop.AttractorLayer(N), hop.HopfieldLookup(N, 4, 2, beta=(1, 2), learn_beta=True)
        )
    fully_shard(model, mesh=mesh).to_empty(device="cpu")
    for layer in model:
        layer.reset_parameters()
    assert_close(model[1].log_beta.full_tensor().exp(), torch.tensor([1.0, 2.0]))
    assert model[0].network.couplings.symmetric
    assert model(torch.randn(2, N)).isfinite().all()


def test_two_processes_train_save_and_resume_as_one_does(tmp_path):
    command = [sys.executable, "-m", "tests.contract.test_fsdp", tmp_path]
    options = {
        "cwd": Path(__file__).parents[2],
        "env": os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK},
    }
    ranks = [subprocess.Popen([*command, str(rank)], **options) for rank in range(2)]
    try:
        assert [process.wait(300) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    assert {path.name for path in tmp_path.iterdir() if path.is_dir()} == set(NAMES)


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder / 'meeting'}", rank=rank, world_size=2)
    mesh = init_device_mesh("cpu", (2,))
    for name in NAMES:
        print(name, file=sys.stderr)
        trains_saves_and_resumes(name, mesh, folder / name)
    starts_on_meta(mesh)
    dist.barrier()
    # Torch keeps this group even if it is destroyed, and its threads can abort Python's shutdown.
    os._exit(0)
