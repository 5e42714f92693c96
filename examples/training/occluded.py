"""Fill in heavily occluded digits by settling, beside a feed-forward network of equal size."""

import shared
import torch
from torch import Tensor, nn

import torch_hopfield as hop

HIDDEN, BLOCK = 192, 4


class Settling(nn.Module):
    """The known pixels are clamped. The others and a hidden layer update each other in turn."""

    def __init__(self) -> None:
        super().__init__()
        layers, dynamics = hop.Layered([784, HIDDEN]), hop.Blocks(max_steps=5)
        self.network = hop.HopfieldNetwork(layers, hop.Graded("sigmoid"), dynamics, bias=True)

    def forward(self, images: Tensor, known: Tensor) -> Tensor:
        layers = self.network.couplings
        settled = self.network(layers.join(images * known, None), clamp=layers.join(known, None))
        return layers.split(settled)[0]


class FeedForward(nn.Module):
    """It reads ink as 1, paper as −1 and what is unknown as 0."""

    def __init__(self) -> None:
        super().__init__()
        width = HIDDEN // 2
        self.layers = nn.Sequential(
            nn.Linear(784, width), nn.GELU(), nn.Linear(width, 784), nn.Sigmoid()
        )

    def forward(self, images: Tensor, known: Tensor) -> Tensor:
        return torch.where(known, images, self.layers((2 * images - 1) * known))


def visible(images: Tensor, share: float = 0.4) -> Tensor:
    blocks = torch.rand(len(images), 28 // BLOCK, 28 // BLOCK, device=images.device) < share
    return blocks.repeat_interleave(BLOCK, 1).repeat_interleave(BLOCK, 2).flatten(1)


def error(model: nn.Module, images: Tensor, known: Tensor | None = None) -> Tensor:
    known = visible(images) if known is None else known
    return (model(images, known) - images).square().mean() / (~known).float().mean()


def main() -> None:
    arguments = shared.parser(__doc__, epochs=10)
    arguments.add_argument("--seeds", type=shared.positive, default=3)
    options = shared.parse(arguments)
    train, test = shared.split(shared.mnist()[0].flatten(1))
    masks = {"60% hidden": visible(test), "30% hidden, not trained on": visible(test, 0.7)}
    known = masks["60% hidden"]
    rows = {"held out": test, "occluded": torch.where(known, test, 0.5)}
    for name, kind in {"settling": Settling, "feed-forward": FeedForward}.items():
        scores = []
        for seed in range(options.seed, options.seed + options.seeds):
            torch.manual_seed(seed)
            model = shared.fit(
                f"occluded-{name}-{seed}", kind(), error, (train,), options, rate=1e-2
            )
            with torch.no_grad():
                scores.append([float(error(model, test, mask)) for mask in masks.values()])
                rows[name] = model(test, known)
        for label, each in zip(masks, zip(*scores, strict=True), strict=True):
            figures = ", ".join(f"{score:.4f}" for score in each)
            shared.report(
                f"{name}, {shared.size(model):,} parameters, {label}: "
                f"held-out squared error {figures}"
            )
    pictures = {name: images.view(-1, 28, 28) for name, images in rows.items()}
    shared.save_rows(options.output / "occluded.png", pictures)


if __name__ == "__main__":
    main()
