"""Learn nonsymmetric couplings between binary neurons that carry moving digits one frame on."""

import common
import torch
import training
from torch import Tensor, nn

import torch_hopfield as hop

VELOCITY, FRAMES, NOISE = (1, 2), 6, 0.02


def film(digits: Tensor, frames: int) -> Tensor:
    """`(frames + 1, B, 784)`: each digit drifts across a torus from a random place."""
    start = common.rolled(digits, torch.randint(28, (len(digits), 2)))
    steps = [[step * speed for speed in VELOCITY] for step in range(frames + 1)]
    return torch.stack([start.roll(step, (1, 2)) for step in steps]).flatten(2)


def predictor(symmetric: bool) -> hop.HopfieldNetwork:
    couplings = hop.Dense(torch.zeros(784, 784), symmetric=symmetric, trainable=True)
    return hop.HopfieldNetwork(couplings, hop.Binary(), hop.Synchronous(max_steps=1), bias=True)


def loss(network: nn.Module, digits: Tensor) -> Tensor:
    now, following = film(digits, 1)
    return (network(hop.patterns.corrupt(now, NOISE)) - following).square().mean()


@torch.no_grad()
def foresee(network: nn.Module, frame: Tensor) -> Tensor:
    frames = [frame]
    for _ in range(FRAMES):
        frames.append(network(frames[-1]))
    return torch.stack(frames)


def main() -> None:
    options = common.parse(training.parser(__doc__, epochs=10))
    train, test = training.split(common.binary_digits(5000))
    models = {"nonsymmetric": predictor(False), "symmetric": predictor(True)}
    for name, model in models.items():
        training.fit(f"next-frame-{name}", model, loss, (train,), options, rate=1e-2)
    truth, contenders = film(test, FRAMES), {**models, "standing still": nn.Identity()}
    films = {name: foresee(model, truth[0]) for name, model in contenders.items()}
    for name, frames in films.items():
        wrong = (frames != truth).float().mean((1, 2))
        training.report(
            f"{name}: {wrong[1]:.2%} of held-out pixels wrong after one frame, "
            f"{wrong[-1]:.2%} after {FRAMES}"
        )
    rows = {
        name: frames[:, 3].view(-1, 28, 28) for name, frames in {"truth": truth, **films}.items()
    }
    training.save_rows(options.output / "next_frame.png", rows)


if __name__ == "__main__":
    main()
