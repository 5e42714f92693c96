"""Complete masked patches of digits with an EnergyTransformer, beside a transformer layer."""

import shared
import torch
from torch import Tensor, nn

import torch_hopfield as hop

PATCH, GRID, WIDTH, HEADS, PATTERNS, MASKED = 7, 4, 64, 4, 256, 0.35


def patches(images: Tensor) -> Tensor:
    return images.view(-1, GRID, PATCH, GRID, PATCH).transpose(2, 3).reshape(-1, GRID**2, PATCH**2)


def assembled(parts: Tensor) -> Tensor:
    return parts.view(-1, GRID, GRID, PATCH, PATCH).transpose(2, 3).reshape(-1, 28, 28)


class Completer(nn.Module):
    def __init__(self, middle: nn.Module) -> None:
        super().__init__()
        self.embed, self.middle = nn.Linear(PATCH**2, WIDTH), middle
        self.places = nn.Parameter(torch.randn(GRID**2, WIDTH) / 4)
        self.blank = nn.Parameter(torch.randn(WIDTH) / 4)
        self.decode = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, PATCH**2), nn.Sigmoid())

    def forward(self, parts: Tensor, masked: Tensor) -> Tensor:
        tokens = torch.where(masked, self.blank, self.embed(parts)) + self.places
        return torch.where(masked, self.decode(self.middle(tokens)), parts)


def random_mask(parts: Tensor) -> Tensor:
    return torch.rand_like(parts[..., :1]) < MASKED


def error(model: nn.Module, parts: Tensor, masked: Tensor | None = None) -> Tensor:
    masked = random_mask(parts) if masked is None else masked
    return (model(parts, masked) - parts).square().mean() / masked.float().mean()


def main() -> None:
    options = shared.parse(shared.parser(__doc__, epochs=12))
    train, test = shared.split(patches(shared.mnist()[0]))
    middles = {
        "energy transformer": hop.EnergyTransformer(WIDTH, HEADS, PATTERNS, steps=6, step_size=0.3),
        "transformer layer": nn.TransformerEncoderLayer(WIDTH, HEADS, 60, 0.0, batch_first=True),
    }
    masked = random_mask(test)
    rows = {"held out": test, "masked": torch.where(masked, 0.5, test)}
    for name, middle in middles.items():
        model = Completer(middle)
        shared.fit(f"patches-{name.split()[0]}", model, error, (train,), options, rate=1e-2)
        with torch.no_grad():
            rows[name], score = model(test, masked), error(model, test, masked)
        shared.report(
            f"{name}, {shared.size(model):,} parameters: held-out squared error {score:.4f}"
        )
    shared.save_rows(options.output / "patches.png", {k: assembled(v) for k, v in rows.items()})


if __name__ == "__main__":
    main()
