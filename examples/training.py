"""What the Lightning examples share: the command line, the data split and the training loop."""

import argparse
import logging
import math
import warnings
from collections.abc import Callable
from typing import Any

import common
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, TQDMProgressBar
from pytorch_lightning.utilities import rank_zero_only
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

Loss = Callable[..., Tensor]

report = rank_zero_only(print)
save_rows = rank_zero_only(common.save_rows)


def parser(description: str | None, epochs: int) -> argparse.ArgumentParser:
    arguments = common.parser(description)
    arguments.add_argument("--accelerator", default="auto", help="cpu, gpu or auto")
    arguments.add_argument("--devices", default="1", help="how many, or which, e.g. 2 or 0,1")
    arguments.add_argument("--epochs", type=common.positive, default=epochs)
    arguments.add_argument("--resume", action="store_true", help="go on from the last checkpoints")
    return arguments


def split(values: Tensor) -> tuple[Tensor, Tensor]:
    """4,000 to train and 1,000 to test, with all ten digits evenly in both."""
    return values[:4000], values[4000:]


def cross_entropy(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.cross_entropy(model(inputs), labels)


@torch.no_grad()
def accuracy(model: nn.Module, inputs: Tensor, labels: Tensor) -> float:
    return float((model(inputs).argmax(-1) == labels).float().mean())


def size(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


class Learner(pl.LightningModule):
    """AdamW with cosine decay on `loss(model, *batch)`."""

    def __init__(self, model: nn.Module, loss: Loss, rate: float) -> None:
        super().__init__()
        self.model, self.loss, self.rate = model, loss, rate

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        loss = self.loss(self.model, *batch)
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.rate)
        steps = self.trainer.estimated_stepping_batches
        decay = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2
        )
        return [optimizer], [{"scheduler": decay, "interval": "step"}]


def fit(
    name: str,
    model: nn.Module,
    loss: Loss,
    data: tuple[Tensor, ...],
    options: argparse.Namespace,
    *,
    rate: float = 3e-3,
    batch_size: int = 64,
) -> nn.Module:
    """Train `model`, with a checkpoint after every epoch, and return it on the CPU in eval mode."""
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(many workers|exists and is not empty|LeafSpec|eval mode)")
    last = options.output / "checkpoints" / f"{name}.ckpt"
    resumed = options.resume and last.exists()
    report(f"{'Resuming' if resumed else 'Training'} {name}")
    trainer = pl.Trainer(
        accelerator=options.accelerator,
        devices=options.devices,
        max_epochs=options.epochs,
        logger=False,
        enable_model_summary=False,
        callbacks=[
            ModelCheckpoint(last.parent, last.stem, enable_version_counter=False),
            TQDMProgressBar(refresh_rate=20),
        ],
    )
    loader = DataLoader(TensorDataset(*data), batch_size, shuffle=True)
    trainer.fit(Learner(model, loss, rate), loader, ckpt_path=last if resumed else None)
    return model.cpu().eval()
