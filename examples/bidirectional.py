"""A bidirectional memory is two layers with a Hebbian link: either layer recalls the other."""

import common

import torch_hopfield as hop

PAIRS, LEFT, RIGHT = 10, (16, 16), (12, 12)


def main() -> None:
    options = common.parse(common.parser(__doc__))
    left, right = hop.patterns.random(PAIRS, LEFT), hop.patterns.random(PAIRS, RIGHT)
    layers = hop.Layered([LEFT, RIGHT]).requires_grad_(False)
    layers.links[0].weight.copy_(right.flatten(1).T @ left.flatten(1))
    memory = hop.HopfieldNetwork(layers, dynamics=hop.Blocks())

    noisy = hop.patterns.corrupt(left, 0.15)
    cleaned, partners = layers.split(memory(layers.join(noisy, None)))
    print(f"From a noisy left half, the right half: {common.exact(partners, right)}")
    back = layers.split(memory(layers.join(None, hop.patterns.corrupt(right, 0.15))))[0]
    print(f"From a noisy right half, the left half: {common.exact(back, left)}")
    rows = {"stored": left, "cue": noisy, "cleaned": cleaned, "from the right": back}
    common.save_rows(options.output / "bidirectional.png", rows)


if __name__ == "__main__":
    main()
