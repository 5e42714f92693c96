"""Two processes under Lightning's DDP, over gloo on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop

pytestmark = [pytest.mark.cpu, pytest.mark.slow]
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


class Model(pl.LightningModule):
    def __init__(self, folder=None):
        super().__init__()
        torch.manual_seed(0)
        self.folder, self.patterns = folder, hop.patterns.random(3, 64)
        self.rows = torch.randn(8, 5, 64)
        self.memory = hop.AssociativeMemory(64, "projection", dynamics=hop.Synchronous())
        self.layers = nn.Sequential(
            hop.AttractorLayer(64, gradient="implicit"),
            hop.AttractorLayer(64),
            hop.HopfieldLookup(64, 4, learn_beta=True),
            hop.HopfieldPooling(64, 2),
            hop.OrbitLookup(64, 3),
        )

    def on_train_start(self):
        # The ranks bring different numbers of patterns, after DDP has wrapped the model.
        self.memory.store(self.patterns.split([1, 2])[self.global_rank])

    def training_step(self, rows, index=0):
        return self.layers(rows + self.memory(rows)).square().mean()

    def on_after_backward(self):
        torch.save(self.findings(), self.folder / f"{self.global_rank}.pt")

    def findings(self):
        return [self.memory.patterns, *(parameter.grad for parameter in self.parameters())]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_two_processes_give_the_gradients_and_the_patterns_of_one(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "tests.contract.test_ddp", tmp_path],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": LOOPBACK},
        check=True,
        timeout=300,
    )
    alone = Model()
    alone.memory.store(alone.patterns)
    alone.training_step(alone.rows).backward()
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), alone.findings())


if __name__ == "__main__":
    model = Model(Path(sys.argv[1]))
    trainer = pl.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_steps=1, barebones=True)
    trainer.fit(model, torch.utils.data.DataLoader(model.rows, batch_size=4))
    torch.distributed.destroy_process_group()
