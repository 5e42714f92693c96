"""A memory as the head of a frozen image encoder, beside a linear head. Classes come in turn."""

import shared
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AutoModel

import torch_hopfield as hop

ENCODER, SIDE, STAGES = "facebook/dinov2-small", 56, ((0, 1, 2, 3, 4), (5, 6, 7, 8, 9))


class Heads(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = AutoModel.from_pretrained(ENCODER).requires_grad_(False)
        width = self.encoder.config.hidden_size
        self.memory, self.linear = hop.KeyValueMemory(width), nn.Linear(width, 10)

    def features(self, images: Tensor) -> Tensor:
        pixels = F.interpolate(4 * images[:, None] - 2, SIDE, mode="bilinear")
        return self.encoder.eval()(pixels.expand(-1, 3, -1, -1)).pooler_output


def learn(model: Heads, images: Tensor, labels: Tensor) -> Tensor:
    """On several devices `store` gathers, so every rank's memory holds every batch."""
    features = model.features(images)
    model.memory.store(features, labels)
    return F.cross_entropy(model.linear(features), labels)


def main() -> None:
    options = shared.parse(shared.parser(__doc__, epochs=1))
    (images, test_images), (labels, test_labels) = map(shared.split, shared.mnist())
    model = Heads()
    with torch.no_grad():
        features = torch.cat([model.features(part) for part in test_images.split(100)])
    for stage, classes in enumerate(STAGES, start=1):
        new, seen = torch.isin(labels, torch.tensor(classes)), test_labels <= max(classes)
        shared.fit(
            f"head-{stage}", model, learn, (images[new], labels[new]), options, batch_size=16
        )
        for name in ("memory", "linear"):
            right = shared.accuracy(getattr(model, name), features[seen], test_labels[seen])
            shared.report(f"{name}: {right:.1%} of the held-out digits 0 to {max(classes)}")


if __name__ == "__main__":
    main()
