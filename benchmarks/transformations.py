"""Convolutions and warps as couplings: their speed, and what they recognise."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_hopfield as hop

from .harness import Setting, at_least, at_most, heading, note, side_by_side
from .recurrent import SEEDS, digits, train, tuned

SAMPLES, CHANNELS, SIDE, STEPS = 32, 16, 28, 10


def _compare(
    label: str,
    ours: Callable[[], Tensor],
    step: Callable[[], Callable],
    steps: int,
    external: Tensor,
    leaves: list[Tensor],
) -> None:
    def loop() -> Any:
        state, field = torch.zeros_like(external), step()
        for _ in range(steps):
            state = (field(state) + external).tanh()
        return torch.autograd.grad(state.square().sum(), leaves)

    times = side_by_side(
        25, ours=lambda: torch.autograd.grad(ours().square().sum(), leaves), loop=loop
    )
    seconds = times["ours"].seconds
    at_most(f"{label}, {steps} steps, {seconds * 1e3:.0f} ms", seconds / times["loop"].seconds, 1.2)


def _run(couplings: hop.Couplings, external: Tensor) -> Callable[[], Tensor]:
    network = hop.HopfieldNetwork(
        couplings, hop.Graded(), hop.Synchronous(max_steps=STEPS, stop_early=False)
    )
    return lambda: network(torch.zeros_like(external).flatten(1), external=external.flatten(1))


def speed(device: torch.device) -> None:
    heading("Forward and backward, as the time over a loop's")
    maps = torch.randn(SAMPLES, CHANNELS, SIDE, SIDE, device=device, requires_grad=True)
    layer = hop.AttractorConv2d(CHANNELS, device=device)
    kernel, steps = layer.couplings.kernel, int(layer.run(maps).steps.max())

    def convolution() -> Callable:
        return partial(F.conv2d, weight=kernel, padding=1)

    _compare("AttractorConv2d", partial(layer, maps), convolution, steps, maps, [kernel, maps])
    last = maps.detach().contiguous(memory_format=torch.channels_last).requires_grad_()
    _compare("with channels last", partial(layer, last), convolution, steps, last, [kernel, last])
    local = hop.Local(kernel, maps.shape[1:], boundary="open", symmetric=False, self_coupling=True)
    _compare("Local with channels", _run(local, maps), convolution, STEPS, maps, [kernel, maps])

    angle = nn.Parameter(torch.tensor(10.0, device=device))
    for channels in (1, CHANNELS):
        pictures = maps[:, :channels].detach().clone().requires_grad_()

        def sampling(pictures: Tensor = pictures) -> Callable:
            cos, sin = angle.deg2rad().cos(), angle.deg2rad().sin()
            matrix = torch.stack([cos, -sin, 0 * sin, sin, cos, 0 * sin]).view(1, 2, 3)
            grid = F.affine_grid(matrix, [1, 1, SIDE, SIDE], False).expand(SAMPLES, -1, -1, -1)
            return lambda state: F.grid_sample(state, grid, "bicubic", align_corners=False)

        ours = _run(hop.Warp(pictures.shape[1:], angle=angle), pictures)
        _compare(f"Warp of {channels} channels", ours, sampling, STEPS, pictures, [angle, pictures])


def _turned(images: Tensor, rng: np.random.Generator) -> np.ndarray:
    from scipy import ndimage

    return np.stack([ndimage.rotate(x, rng.uniform(0, 360), reshape=False) for x in images.numpy()])


def grey_digits(device: torch.device) -> None:
    heading("Ten grey digits at any angle, with noise of 0.1, by dynamics")
    (images, labels), found = digits(), []
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        stored = images[[rng.choice(np.flatnonzero(labels[:4000] == k)) for k in range(10)]]
        turn, linear = hop.Warp((SIDE, SIDE), angle=10), hop.Graded("identity")
        memory = hop.InvariantMemory(
            (SIDE, SIDE), turn, rule="sharp", neurons=linear, device=device
        )
        memory.store(stored.to(device))
        own, others = (
            memory.recognize(rng.normal(_turned(cues, rng), 0.1)).index.cpu()
            for cues in (stored.repeat(30, 1, 1), images[-300:])
        )
        found.append([(own == torch.arange(300) % 10).sum() / 3, (others >= 0).sum() / 3])
    right, accepted = (statistics.mean(map(float, column)) for column in zip(*found, strict=True))
    at_least("right", right, 95, "%")
    at_most("other digits accepted", accepted, 8, "%")


def turned_digits(device: torch.device) -> None:
    heading("Turned digits: a convolution, and then OrbitLookup with 60 patterns")
    images, labels = digits()
    shape, angles = (8, SIDE // 2, SIDE // 2), []
    test = torch.tensor(_turned(images[-1000:], np.random.default_rng(0)), device=device)[:, None]

    def at_random_angles(batch: Tensor) -> Tensor:
        turns = 2 * torch.pi * torch.rand(len(batch), device=device)
        rows = torch.stack(
            [turns.cos(), -turns.sin(), 0 * turns, turns.sin(), turns.cos(), 0 * turns]
        )
        grid = F.affine_grid(rows.T.view(-1, 2, 3), batch.shape, False)
        return F.grid_sample(batch, grid, "bicubic", align_corners=False)

    def score(steps: int, rate: float, seed: int) -> float:
        torch.manual_seed(seed)
        angle = nn.Parameter(torch.tensor(10.0))
        lookup = hop.OrbitLookup(shape, 60, group=hop.Warp(shape, angle=angle), steps=steps)
        model = nn.Sequential(
            nn.Conv2d(1, 8, 5, padding=2),
            nn.ReLU(),
            nn.AvgPool2d(2),
            lookup,
            nn.ReLU(),
            nn.Linear(60, 10),
        ).to(device)
        # An angle in degrees needs far larger steps than a weight does.
        weights = [own for own in model.parameters() if own is not angle]
        groups = [{"params": weights}, {"params": [angle], "lr": 0.2}]
        data = images[:4000, None].to(device), labels[:4000].to(device)
        train(lambda batch: model(at_random_angles(batch)), groups, data, 800, rate, 48)
        angles.append(angle.item())
        with torch.no_grad():
            return 100 * float((model(test).argmax(-1).cpu() == labels[-1000:]).float().mean())

    at_least("right", tuned("11 poses of a trained angle", partial(score, 11)), 89, "%")
    note("the angle, which starts at 10°", f"ends at {angles[-1]:.0f}°")
    tuned("no transformation", partial(score, 1))


def run(setting: Setting) -> None:
    speed(setting.device)
    grey_digits(setting.device)
    turned_digits(setting.device)
