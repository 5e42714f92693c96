"""Train the weights of transformations beside Hebbian patterns, for invariant recognition.

The weights are W = Hebb + Σₖ wₖ · (a cyclic shift by k). Films show a displaced pattern that moves
back to its place. Training picks the one shift that they need, and gives it the weight of ½ that
Ruijgrok and Coolen derive. The network then recognises a pattern at any displacement.

    pip install ".[lightning]"    # in a clone of torch_hopfield
"""

import argparse
from pathlib import Path

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities import rank_zero_only
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_hopfield as hop

NEURONS, PATTERNS, SHIFTS = 256, 3, (-3, -2, -1, 1, 2, 3)
STEPS, TEMPERATURE, NOISE = 6, 0.15, 0.05


def displaced(patterns: Tensor, places: Tensor) -> Tensor:
    """Each of `patterns`, `(B, N)`, rolled by its entries of `places`, `(..., B)`."""
    sources = (torch.arange(NEURONS, device=patterns.device) - places[..., None]) % NEURONS
    return patterns.expand_as(sources).gather(-1, sources)


def films(patterns: Tensor, count: int, nearest: int, farthest: int) -> TensorDataset:
    """The pattern of each film, and the displacement at which it starts."""
    chosen = patterns[torch.randint(PATTERNS, (count,))]
    return TensorDataset(chosen, torch.randint(nearest, farthest + 1, (count,)))


class Recogniser(pl.LightningModule):
    """The patterns are part of a checkpoint, and replace the random ones when it is loaded."""

    def __init__(self, patterns: Tensor | None = None) -> None:
        super().__init__()
        patterns = hop.patterns.random(PATTERNS, NEURONS) if patterns is None else patterns
        self.weights = nn.ParameterList(torch.zeros(()) for _ in SHIFTS)
        couplings = hop.Hebbian(patterns)
        for weight, shift in zip(self.weights, SHIFTS, strict=True):
            couplings = couplings + weight * hop.Transformation.shift(NEURONS, shift)
        dynamics = hop.Synchronous(temperature=TEMPERATURE, max_steps=STEPS)
        self.network = hop.HopfieldNetwork(couplings, hop.Binary(), dynamics)

    def overlap(self, patterns: Tensor, places: Tensor) -> Tensor:
        """With the whole film. A loss on its last frame alone does not find the weight."""
        times = torch.arange(STEPS + 1, device=self.device)[:, None]
        film = displaced(patterns, (places - times).clamp(min=0))
        run = self.network.run(hop.patterns.corrupt(film[0], NOISE), record=True)
        return (run.trajectory[1:] * film[1:]).mean()

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        overlap = self.overlap(*batch)
        self.log("overlap", overlap, prog_bar=True)
        return -overlap

    def validation_step(self, batch: list[Tensor], index: int) -> None:
        self.log("val_overlap", self.overlap(*batch), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.02)


@torch.no_grad()
def recall(couplings: hop.Couplings, cues: Tensor) -> Tensor:
    """All states at zero temperature, for long enough to go once round the ring."""
    dynamics = hop.Synchronous(max_steps=NEURONS + 10, stop_early=False)
    return hop.HopfieldNetwork(couplings, hop.Binary(), dynamics).run(cues, record=True).trajectory


def fit(
    model: pl.LightningModule, loaders: list[DataLoader], folder: Path, options: argparse.Namespace
) -> Path:
    """Train with logs and checkpoints in `folder`, and give the path of the last checkpoint."""
    files = {"dirpath": folder, "enable_version_counter": False}
    trainer = pl.Trainer(
        max_epochs=options.epochs,
        accelerator=options.accelerator,
        devices=options.devices,
        strategy=options.strategy,
        precision=options.precision,
        logger=CSVLogger(folder, "logs"),
        log_every_n_steps=10,
        callbacks=[
            ModelCheckpoint(filename="best", monitor="val_overlap", mode="max", **files),
            ModelCheckpoint(filename="last", **files),
        ],
    )
    last = folder / "last.ckpt"
    trainer.fit(model, *loaders, ckpt_path=last if options.resume and last.exists() else None)
    if options.epochs == 0:  # for the scores of the untrained model
        trainer.save_checkpoint(last)
    return last


@rank_zero_only
def report(checkpoint: Path, patterns: Tensor, held_out: TensorDataset, path: Path) -> None:
    model = Recogniser.load_from_checkpoint(checkpoint, map_location="cpu")
    weights = [weight.item() for weight in model.weights]
    print(*(f"shift {k:+}: weight {w:.2f}" for k, w in zip(SHIFTS, weights, strict=True)), sep="\n")

    targets, places = held_out.tensors
    cues = hop.patterns.corrupt(displaced(targets, places), NOISE)
    figure = Figure((9, 3.2), layout="constrained")
    bars, lines = figure.subplots(1, 2)
    contenders = {"Hebb alone": hop.Hebbian(patterns), "trained": model.network.couplings}
    for name, couplings in contenders.items():
        recognised = (recall(couplings, cues) * targets).mean(-1) > 0.9
        share = recognised.float().mean(1)
        print(f"{name}: {share[-1]:.1%} of cues recognised at held-out displacements")
        lines.plot(100 * share, label=name)

    lines.set(xlabel="step", ylabel="cues recognised, %")
    lines.legend()
    bars.bar(SHIFTS, weights)
    bars.axhline(0.5, color="grey", linestyle="--", label="theory")
    bars.set(xlabel="shift", ylabel="trained weight")
    bars.legend(loc="center right")
    figure.savefig(path, bbox_inches="tight")
    print(f"Saved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--accelerator", default="auto", help="cpu, gpu or auto")
    parser.add_argument("--devices", default="1", help="how many, or which, as in 2 or 0,1")
    parser.add_argument("--strategy", default="auto", help="such as ddp")
    parser.add_argument("--precision", default="32-true", help="such as bf16-mixed")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    pl.seed_everything(options.seed, verbose=False)

    patterns = hop.patterns.random(PATTERNS, NEURONS)
    train, held_out = films(patterns, 960, 1, STEPS), films(patterns, 200, STEPS + 1, NEURONS - 1)
    loaders = [DataLoader(train, batch_size=32, shuffle=True), DataLoader(held_out, batch_size=100)]
    last = fit(Recogniser(patterns), loaders, options.output / "invariant", options)
    report(last, patterns, held_out, options.output / "invariant.png")


if __name__ == "__main__":
    main()
    # Lightning leaves a gloo group running, and its threads can abort Python's exit.
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
