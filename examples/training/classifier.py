"""Classify MNIST digits with an AttractorLayer, by backpropagation and equilibrium propagation."""

import shared
import torch
from torch import Tensor, nn

import torch_hopfield as hop

HIDDEN, CLASSES, SHARPNESS = 256, 10, 10.0


def classifier(middle: nn.Module) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, HIDDEN), middle, nn.Linear(HIDDEN, CLASSES))


def backpropagation(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    return shared.cross_entropy(model, shared.jittered(images), labels)


class Equilibrium(nn.Module):
    """One network of hidden and class neurons. The image drives the hidden ones alone."""

    def __init__(self) -> None:
        super().__init__()
        self.synapses, self.layer = nn.Linear(784, HIDDEN), hop.AttractorLayer(HIDDEN + CLASSES)

    def drive(self, images: Tensor) -> Tensor:
        return nn.functional.pad(self.synapses(images.flatten(1)), (0, CLASSES))

    def forward(self, images: Tensor) -> Tensor:
        return self.layer(self.drive(images))[:, HIDDEN:]


def equilibrium_propagation(model: Equilibrium, images: Tensor, labels: Tensor) -> Tensor:
    def cost(state: Tensor) -> Tensor:
        return nn.functional.cross_entropy(SHARPNESS * state[:, HIDDEN:], labels)

    drive = model.drive(shared.jittered(images))
    start = torch.zeros_like(drive)
    return hop.equilibrium_propagation(model.layer.network, start, cost, external=drive, beta=0.02)


def main() -> None:
    options = shared.parse(shared.parser(__doc__, epochs=10))
    train, test = zip(*map(shared.split, shared.mnist()), strict=True)
    models = {
        "attractor": (classifier(hop.AttractorLayer(HIDDEN)), backpropagation),
        "equilibrium-propagation": (Equilibrium(), equilibrium_propagation),
        "lookup": (classifier(hop.HopfieldLookup(HIDDEN, HIDDEN)), backpropagation),
        "tanh-baseline": (classifier(nn.Tanh()), backpropagation),
    }
    for name, (model, loss) in models.items():
        shared.fit(f"classifier-{name}", model, loss, train, options, rate=5e-3)
    for name, (model, _) in models.items():
        shared.report(f"{name}: {shared.accuracy(model, *test):.1%} of 1,000 held-out digits")


if __name__ == "__main__":
    main()
