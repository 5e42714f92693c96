"""Learn couplings that clean unseen digits, beside the Hebb and projection rules."""

import itertools
from collections.abc import Callable
from functools import partial

import common
import torch
import training
from torch import Tensor, nn

import torch_hopfield as hop

NOISE = 0.15


class Denoiser(nn.Module):
    """The noisy image is both the start and, with a learned strength, the external field."""

    def __init__(self) -> None:
        super().__init__()
        couplings = hop.Dense(torch.zeros(784, 784), trainable=True)
        dynamics = hop.Synchronous(max_steps=4)
        self.network = hop.HopfieldNetwork(couplings, hop.Graded(), dynamics, bias=True)
        self.strength = nn.Parameter(torch.tensor(0.7))

    def forward(self, noisy: Tensor) -> Tensor:
        return self.network(noisy, external=self.strength * noisy)


def squared_error(model: nn.Module, clean: Tensor) -> Tensor:
    return (model(hop.patterns.corrupt(clean, NOISE)) - clean).square().mean()


def wrong_pixels(cleaned: Tensor, clean: Tensor) -> float:
    return float((cleaned.sign() != clean).float().mean())


def by_rule(weight: Tensor, strength: float, noisy: Tensor) -> Tensor:
    network = hop.HopfieldNetwork(hop.Dense(weight), None, hop.Synchronous(max_steps=4))
    return network(noisy, external=strength * noisy)


def tuned(rule: Callable[[Tensor], Tensor], digits: Tensor) -> Callable[[Tensor], Tensor]:
    """The rule at its best: its load and the input's strength are tuned on training digits."""
    clean = digits[-300:]
    noisy = hop.patterns.corrupt(clean, NOISE)
    weights = [rule(digits[:count]) for count in (10, 30, 100, 300, 1000)]
    settings = itertools.product(weights, (0, 0.1, 0.3, 1, 3, 10, 30))
    candidates = (partial(by_rule, *setting) for setting in settings)
    return min(candidates, key=lambda denoise: wrong_pixels(denoise(noisy), clean))


def main() -> None:
    options = common.parse(training.parser(__doc__, epochs=12))
    train, test = training.split(common.binary_digits(5000).flatten(1))
    learned = training.fit("denoiser", Denoiser(), squared_error, (train,), options, rate=1e-3)
    noisy = hop.patterns.corrupt(test, NOISE)
    with torch.no_grad():
        rows = {
            "noisy": noisy,
            "hebb": tuned(hop.rules.hebb, train)(noisy),
            "projection": tuned(hop.rules.projection, train)(noisy),
            "learned": learned(noisy).sign(),
        }
    for name, cleaned in rows.items():
        training.report(f"{name}: {wrong_pixels(cleaned, test):.2%} of held-out pixels wrong")
    images = {name: row.view(-1, 28, 28) for name, row in {"clean": test, **rows}.items()}
    training.save_rows(options.output / "denoiser.png", images)


if __name__ == "__main__":
    main()
