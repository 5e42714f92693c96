"""Train a layered convolutional network by equilibrium propagation, without backpropagation."""

import shared
import torch
from torch import Tensor, nn

import torch_hopfield as hop

FEATURES, CLASSES = (24, 10, 10), 10
# Strong features and a low gain of the class neurons keep the feedback weak, so runs settle fast.
CONTRAST, GAIN, SHARPNESS = 6.0, 0.01, 8.0


class Equilibrium(nn.Module):
    """The image is a clamped layer, so its link acts once, as an external field."""

    def __init__(self) -> None:
        super().__init__()
        self.eye = nn.Conv2d(1, FEATURES[0], 9, stride=2)
        layers, dynamics = hop.Layered([FEATURES, CLASSES]), hop.Blocks(max_steps=2)
        features, classes = torch.arange(layers.size).split(layers.sizes)
        neurons = hop.Mixed([(features, hop.Graded("relu")), (classes, hop.Graded("tanh", GAIN))])
        self.network = hop.HopfieldNetwork(layers, neurons, dynamics, bias=True)

    def drive(self, images: Tensor) -> Tensor:
        return self.network.couplings.join(self.eye(CONTRAST * images[:, None]), None)

    def forward(self, images: Tensor) -> Tensor:
        drive = self.drive(images)
        return self.network(drive.relu(), external=drive)[:, -CLASSES:]


def equilibrium_propagation(model: Equilibrium, images: Tensor, labels: Tensor) -> Tensor:
    def cost(state: Tensor) -> Tensor:
        return nn.functional.cross_entropy(SHARPNESS * state[:, -CLASSES:], labels)

    drive = model.drive(shared.jittered(images))
    start = drive.detach().relu()
    return hop.equilibrium_propagation(model.network, start, cost, external=drive, beta=0.5)


def main() -> None:
    options = shared.parse(shared.parser(__doc__, epochs=10))
    train, test = zip(*map(shared.split, shared.mnist()), strict=True)
    model = shared.fit("layered", Equilibrium(), equilibrium_propagation, train, options, rate=5e-3)
    shared.report(f"{shared.accuracy(model, *test):.1%} of 1,000 held-out digits")


if __name__ == "__main__":
    main()
