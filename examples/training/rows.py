"""Read MNIST digits row by row with a driven network, beside nn.RNN and nn.GRU of equal size."""

import shared
import torch
from torch import Tensor, nn

import torch_hopfield as hop

NEURONS, GATED, CLASSES = 128, 68, 10


class Driven(nn.Module):
    """Each row is the input of one step. Leaky neurons carry the earlier rows along."""

    def __init__(self) -> None:
        super().__init__()
        self.eye, self.head = nn.Linear(28, NEURONS), nn.Linear(NEURONS, CLASSES)
        weight = nn.init.orthogonal_(torch.empty(NEURONS, NEURONS))
        couplings = hop.Dense(weight, trainable=True, symmetric=False, self_coupling=True)
        leaky = hop.Continuous(form="rate", dt=0.3)
        self.network = hop.HopfieldNetwork(couplings, hop.Graded(), leaky)

    def forward(self, images: Tensor) -> Tensor:
        inputs = self.eye(images.transpose(0, 1))
        return self.head(self.network(torch.zeros_like(inputs[0]), inputs=inputs))


class Recurrent(nn.Module):
    def __init__(self, cell: nn.RNNBase) -> None:
        super().__init__()
        self.cell, self.head = cell, nn.Linear(cell.hidden_size, CLASSES)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.cell(images.transpose(0, 1))[0][-1])


def loss(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    return shared.cross_entropy(model, shared.jittered(images), labels)


def main() -> None:
    options = shared.parse(shared.parser(__doc__, epochs=15))
    train, test = zip(*map(shared.split, shared.mnist()), strict=True)
    models = {
        "driven": Driven(),
        "rnn": Recurrent(nn.RNN(28, NEURONS)),
        "gru": Recurrent(nn.GRU(28, GATED)),
    }
    for name, model in models.items():
        shared.fit(f"rows-{name}", model, loss, train, options, rate=5e-3)
    for name, model in models.items():
        score, size = shared.accuracy(model, *test), shared.size(model)
        shared.report(f"{name}, {size:,} parameters: {score:.1%} of 1,000 held-out digits")


if __name__ == "__main__":
    main()
