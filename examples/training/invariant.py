"""Train the weights of transformations beside Hebbian patterns, for invariant recognition.

The weights are W = Hebb + Σₖ wₖ · (a cyclic shift by k). Films show a displaced pattern that moves
back to its place. Training picks the one shift that they need, and gives it the weight of ½ that
Ruijgrok and Coolen derive. The network then recognises a pattern at any displacement.

    pip install "torch_hopfield[lightning]"
"""

import argparse
from pathlib import Path

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_hopfield as hop

NEURONS, PATTERNS, SHIFTS = 256, 3, (-3, -2, -1, 1, 2, 3)
STEPS, TEMPERATURE, NOISE = 6, 0.15, 0.05


def displaced(patterns: Tensor, places: Tensor) -> Tensor:
    """Each of `patterns`, `(B, N)`, rolled by its entries of `places`, `(..., B)`."""
    sources = (torch.arange(NEURONS, device=patterns.device) - places[..., None]) % NEURONS
    return patterns.expand_as(sources).gather(-1, sources)


class Recogniser(pl.LightningModule):
    def __init__(self, patterns: Tensor) -> None:
        super().__init__()
        self.weights = nn.ParameterList(torch.zeros(()) for _ in SHIFTS)
        couplings = hop.Hebbian(patterns)
        for weight, shift in zip(self.weights, SHIFTS, strict=True):
            couplings = couplings + weight * hop.Transformation.shift(NEURONS, shift)
        dynamics = hop.Synchronous(temperature=TEMPERATURE, max_steps=STEPS)
        self.network = hop.HopfieldNetwork(couplings, hop.Binary(), dynamics)

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        """Follow the whole film. A loss on its last frame alone does not find the weight."""
        patterns, places = batch
        times = torch.arange(STEPS + 1, device=self.device)[:, None]
        film = displaced(patterns, (places - times).clamp(min=0))
        run = self.network.run(hop.patterns.corrupt(film[0], NOISE), record=True)
        overlap = (run.trajectory[1:] * film[1:]).mean()
        self.log("overlap", overlap, prog_bar=True)
        return -overlap

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.02)


@torch.no_grad()
def recall(couplings: hop.Couplings, cues: Tensor) -> Tensor:
    """All states at zero temperature, for long enough to go once round the ring."""
    dynamics = hop.Synchronous(max_steps=NEURONS + 10, stop_early=False)
    return hop.HopfieldNetwork(couplings, hop.Binary(), dynamics).run(cues, record=True).trajectory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--accelerator", default="auto", help="cpu, gpu or auto")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    pl.seed_everything(options.seed)

    patterns = hop.patterns.random(PATTERNS, NEURONS)
    films = patterns[torch.randint(PATTERNS, (960,))], torch.randint(1, STEPS + 1, (960,))
    model = Recogniser(patterns)
    trainer = pl.Trainer(
        max_epochs=options.epochs,
        accelerator=options.accelerator,
        devices=1,
        logger=False,
        default_root_dir=options.output,
    )
    trainer.fit(model, DataLoader(TensorDataset(*films), batch_size=32, shuffle=True))
    weights = [weight.item() for weight in model.cpu().weights]
    print(*(f"shift {k:+}: weight {w:.2f}" for k, w in zip(SHIFTS, weights, strict=True)), sep="\n")

    # Training saw displacements up to STEPS. These are all larger.
    targets = patterns[torch.randint(PATTERNS, (200,))]
    places = torch.randint(STEPS + 1, NEURONS, (200,))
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
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "invariant.png", bbox_inches="tight")
    print(f"Saved {options.output / 'invariant.png'}")


if __name__ == "__main__":
    main()
