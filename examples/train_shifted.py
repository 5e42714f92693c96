"""Classify randomly shifted digits with OrbitLookup, beside an MLP."""

import common
import torch
import training
from torch import Tensor, nn

import torch_hopfield as hop


def shifted(images: Tensor) -> Tensor:
    return common.rolled(images, torch.randint(28, (len(images), 2)))


def loss(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    return training.cross_entropy(model, shifted(images), labels)


def main() -> None:
    options = common.parse(training.parser(__doc__, epochs=6))
    train, (images, labels) = zip(*map(training.split, common.mnist()), strict=True)
    models = {
        "orbit": nn.Sequential(
            hop.OrbitLookup((28, 28), 64), nn.BatchNorm1d(64), nn.Linear(64, 10)
        ),
        "mlp": nn.Sequential(nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 10)),
    }
    for (name, model), rate in zip(models.items(), (3e-2, 3e-3), strict=True):
        training.fit(f"shifted-{name}", model, loss, train, options, rate=rate)
    test = shifted(images), labels
    for name, model in models.items():
        training.report(f"{name}: {training.accuracy(model, *test):.1%} of 1,000 held-out digits")


if __name__ == "__main__":
    main()
