"""A restricted Boltzmann machine is two layers of binary neurons under block Gibbs sampling."""

import common
import torch
import torch.nn.functional as F
from torch import Tensor

import torch_hopfield as hop

HIDDEN, BATCH = 128, 50


@torch.no_grad()
def report_likelihood(machine: hop.HopfieldNetwork, train: Tensor, test: Tensor) -> None:
    """The hidden neurons can be summed out exactly, so only ln Z needs an estimate."""
    states = machine.couplings.join(test, None)
    hidden_fields = machine.couplings.split(machine.field(states))[1]
    unnormalised = float((F.softplus(hidden_fields).sum(-1) - machine.energy(states)).mean())
    value, high, low = (
        unnormalised - z
        for z in hop.analysis.log_partition(machine, 1.0, chains=32, max_steps=10_000)
    )
    pixels = ((train.sum(0) + 1) / (len(train) + 2)).expand_as(test)
    independent = -F.binary_cross_entropy(pixels, test, reduction="sum") / len(test)
    print(
        f"Log-likelihood of a held-out digit: {value:.1f} ({low:.1f} to {high:.1f}); "
        f"with independent pixels, {independent:.1f}"
    )


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--epochs", type=common.positive, default=10)
    options = common.parse(arguments)
    digits = (common.mnist()[0] > 0.5).float().flatten(1)
    train, test = digits[:4000], digits[4000:]

    layers, sampler = hop.Layered([784, HIDDEN]), hop.Blocks(temperature=1.0, max_steps=2)
    machine = hop.HopfieldNetwork(layers, hop.Binary((0, 1)), sampler, bias=True)
    with torch.no_grad():
        # Or the hidden neurons must learn which pixels are always dark, and the likelihood suffers.
        machine.bias.copy_(layers.join(train.mean(0).logit(1e-3), None))
    hidden = layers.join(None, torch.ones(HIDDEN, dtype=torch.bool))
    optimizer = torch.optim.Adam(machine.parameters(), 5e-3)
    for _ in range(options.epochs):
        for batch in train[torch.randperm(len(train))].split(BATCH):
            optimizer.zero_grad()
            hop.contrastive_divergence(machine, layers.join(batch, None), hidden=hidden).backward()
            optimizer.step()

    report_likelihood(machine, train, test)
    known = torch.rand(test.shape) < 0.3
    machine.dynamics = hop.Blocks(temperature=1.0, max_steps=30)
    with torch.no_grad():
        run = machine.run(
            layers.join(test * known, None), clamp=layers.join(known, None), record=True
        )
    chances = layers.split(run.trajectory[10:].mean(0))[0]
    wrong, guessed = ((x.round() != test)[~known].float().mean() for x in (chances, train.mean(0)))
    print(f"Missing pixels wrong: {wrong:.1%} by sampling, {guessed:.1%} by their usual value")
    rows = {
        "held out": test,
        "30% known": torch.where(known, test, 0.5),
        "mean of samples": chances,
    }
    pictures = {name: images.view(-1, 28, 28) for name, images in rows.items()}
    common.save_rows(options.output / "boltzmann.png", pictures)


if __name__ == "__main__":
    main()
