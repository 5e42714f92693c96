"""A restricted Boltzmann machine is two layers of binary neurons under block Gibbs sampling."""

import common
import torch

import torch_hopfield as hop

HIDDEN, BATCH = 128, 50


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--epochs", type=common.positive, default=10)
    options = common.parse(arguments)
    digits = (common.mnist()[0] > 0.5).float().flatten(1)
    train, test = digits[:4000], digits[4000:]

    layers, sampler = hop.Layered([784, HIDDEN]), hop.Blocks(temperature=1.0, max_steps=2)
    machine = hop.HopfieldNetwork(layers, hop.Binary((0, 1)), sampler, bias=True)
    hidden = layers.join(None, torch.ones(HIDDEN, dtype=torch.bool))
    optimizer = torch.optim.Adam(machine.parameters(), 5e-3)
    for _ in range(options.epochs):
        for batch in train[torch.randperm(len(train))].split(BATCH):
            optimizer.zero_grad()
            hop.contrastive_divergence(machine, layers.join(batch, None), hidden=hidden).backward()
            optimizer.step()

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
