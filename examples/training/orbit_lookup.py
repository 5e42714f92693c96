"""Classify turned and scaled digits, or shifted ones, with OrbitLookup, beside an MLP and a CNN."""

import shared
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_hopfield as hop

SIDE = 32


def posed(images: Tensor) -> Tensor:
    """Each digit at any angle and a scale of 0.7 to 1.4, in a slightly larger frame."""
    angle, octaves = torch.rand(2, len(images), device=images.device)
    zoom = 2 ** (octaves - 0.5) * 28 / SIDE
    cos, sin = (wave(2 * torch.pi * angle) / zoom for wave in (torch.cos, torch.sin))
    maps = torch.stack([cos, -sin, 0 * cos, sin, cos, 0 * cos], 1).view(-1, 2, 3)
    grid = F.affine_grid(maps, [len(images), 1, SIDE, SIDE], align_corners=False)
    return F.grid_sample(images[:, None], grid, align_corners=False)


def shifted(images: Tensor) -> Tensor:
    """Each digit at any place of a frame that wraps around."""
    framed = F.pad(images, [(SIDE - 28) // 2] * 4)
    return shared.rolled(framed, torch.randint(SIDE, (len(images), 2)))[:, None]


GROUPS = {"poses": (hop.Poses(shift=0.06), posed), "shifts": ("shifts", shifted)}


def block(inputs: int, outputs: int) -> list[nn.Module]:
    return [
        nn.Conv2d(inputs, outputs, 3, padding=1),
        nn.BatchNorm2d(outputs),
        nn.ReLU(),
        nn.MaxPool2d(2),
    ]


def main() -> None:
    arguments = shared.parser(__doc__, epochs=6)
    arguments.add_argument("--group", choices=GROUPS, default="poses")
    options = shared.parse(arguments)
    group, moved = GROUPS[options.group]

    def loss(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        return shared.cross_entropy(model, moved(images), labels)

    train, (images, labels) = zip(*map(shared.split, shared.mnist()), strict=True)
    lookup = hop.OrbitLookup((1, SIDE, SIDE), 64, group=group)
    models = {
        "orbit": nn.Sequential(lookup, nn.BatchNorm1d(64), nn.Linear(64, 10)),
        "mlp": nn.Sequential(nn.Flatten(), nn.Linear(SIDE**2, 256), nn.ReLU(), nn.Linear(256, 10)),
        "cnn": nn.Sequential(
            *block(1, 16), *block(16, 32), *block(32, 64), nn.Flatten(), nn.Linear(1024, 10)
        ),
    }
    for (name, model), rate in zip(models.items(), (3e-2, 3e-3, 3e-3), strict=True):
        shared.fit(f"{options.group}-{name}", model, loss, train, options, rate=rate)
    test = moved(images), labels
    for name, model in models.items():
        shared.report(f"{name}: {shared.accuracy(model, *test):.1%} of 1,000 held-out digits")
    learned = lookup.patterns.detach()[:, 0]
    rows = {
        "held-out digits": test[0][:, 0],
        "learned patterns": (0.5 + learned / learned.std() / 5).clamp(0, 1),
    }
    shared.save_rows(options.output / "orbit_lookup.png", rows)


if __name__ == "__main__":
    main()
