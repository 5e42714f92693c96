"""A byte-level language model on Hebbian weights, beside a GRU and two transformers of equal size.

It learns a text of yours, or Python's own help pages. It then writes on from its state, whose size
does not grow with the text.

    pip install "torch_hopfield[lightning]"
"""

import argparse
import math
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, RandomSampler

import torch_hopfield as hop

WIDTH, HEADS, BLOCKS, CONTEXT, BATCH = 64, 2, 2, 128, 16


class Softmax(nn.Module):
    """Causal attention. With `taps` above 1, it has the Hebbian layer's short convolution."""

    def __init__(self, taps: int) -> None:
        super().__init__()
        self.project, self.out = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)
        first = torch.zeros(3, WIDTH, 1, taps)
        first[0, ..., -1] = first[1, ..., max(-2, -taps)] = first[2, ..., -1] = 1
        self.taps = nn.Parameter(first.flatten(0, 1), requires_grad=taps > 1)

    def forward(self, x: Tensor, state: None) -> tuple[Tensor, None]:
        rows = F.pad(self.project(x).mT, (self.taps.shape[-1] - 1, 0))
        rows = F.conv1d(rows, self.taps, groups=3 * WIDTH)
        query, key, value = rows.unflatten(1, (3, HEADS, -1)).mT.contiguous().unbind(1)
        read = F.scaled_dot_product_attention(query, key, value, is_causal=True)
        return self.out(read.transpose(1, 2).flatten(2)), None


MIXERS = {
    "hebbian": lambda: hop.HebbianAttention(WIDTH, HEADS),
    "gru": lambda: nn.GRU(WIDTH, WIDTH, batch_first=True),
    "transformer": lambda: Softmax(taps=1),
    "transformer with convolution": lambda: Softmax(taps=4),
}


class Block(nn.Module):
    def __init__(self, mixer: nn.Module) -> None:
        super().__init__()
        # The MLP takes the parameters that the mixer leaves, so all blocks have the same size.
        left = 13.4 * WIDTH**2 - sum(p.numel() for p in mixer.parameters() if p.requires_grad)
        hidden = round(left / (2 * WIDTH + 1))
        self.norm, self.mixer = nn.LayerNorm(WIDTH), mixer
        self.mlp = nn.Sequential(
            nn.LayerNorm(WIDTH), nn.Linear(WIDTH, hidden), nn.GELU(), nn.Linear(hidden, WIDTH)
        )

    def forward(self, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        mixed, state = self.mixer(self.norm(x), state)
        x = x + mixed
        return x + self.mlp(x), state


class LanguageModel(pl.LightningModule):
    def __init__(self, mixer: str) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.embed = nn.Embedding(256, WIDTH)
        self.places = nn.Embedding(CONTEXT, WIDTH) if mixer == "transformer" else None
        self.blocks = nn.ModuleList(Block(MIXERS[mixer]()) for _ in range(BLOCKS))
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256))

    def forward(self, text: Tensor, states: list[Any] | None = None) -> tuple[Tensor, list[Any]]:
        x, states = self.embed(text), list(states or [None] * BLOCKS)
        x = x if self.places is None else x + self.places.weight[: text.shape[1]]
        for place, block in enumerate(self.blocks):
            x, states[place] = block(x, states[place])
        return self.head(x), states

    def bits(self, windows: Tensor) -> Tensor:
        """The surprise at each byte but the first."""
        logits, _ = self(windows[:, :-1].long())
        return F.cross_entropy(logits.mT, windows[:, 1:].long(), reduction="none") / math.log(2)

    def training_step(self, windows: Tensor, index: int) -> Tensor:
        loss = self.bits(windows).mean()
        self.log("bits", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), 0.01, weight_decay=0.1)
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / 20, 1, (1 - step / steps) / 0.3)
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    @torch.no_grad()
    def write(self, prompt: bytes, length: int, temperature: float = 0.6) -> bytes:
        """Each new byte costs the same, since the states hold all that came before."""
        text, latest, states = list(prompt), torch.tensor([list(prompt)]), None
        for _ in range(length):
            logits, states = self(latest, states)
            latest = (logits[:, -1] / temperature).softmax(-1).multinomial(1)
            text.append(int(latest))
        return bytes(text)


def read_text(path: Path | None) -> Tensor:
    try:
        content = "".join(topics.values()).encode() if path is None else path.read_bytes()
    except OSError as error:
        raise SystemExit(f"{path} cannot be read ({error.strerror}); name a text file") from None
    if len(content) < (least := 10 * (CONTEXT + 1)):
        raise SystemExit(f"{path} has {len(content)} bytes; use a text of {least} at least")
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path, nargs="?", help="any file; it is read as bytes")
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--accelerator", default="auto", help="cpu, gpu or auto")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    text = read_text(options.text)
    cut = len(text) * 9 // 10
    train, test = text[:cut].unfold(0, CONTEXT + 1, 1), text[cut:].unfold(0, CONTEXT + 1, CONTEXT)
    figure, models, lines = Figure((7, 3.6), layout="constrained"), {}, []
    axes = figure.subplots()
    for name in MIXERS:
        pl.seed_everything(options.seed, verbose=False)
        model = models[name] = LanguageModel(name)
        trainer = pl.Trainer(
            max_epochs=1,
            accelerator=options.accelerator,
            devices=1,
            logger=False,
            default_root_dir=options.output / name,
        )
        sampler = RandomSampler(train, replacement=True, num_samples=options.steps * BATCH)
        trainer.fit(model, DataLoader(train, BATCH, sampler=sampler))
        with torch.no_grad():
            bits = torch.cat([model.cpu().bits(windows) for windows in test.split(64)])
        size = sum(p.numel() for p in model.parameters() if p.requires_grad)
        lines.append(f"{name}, {size:,} parameters: {bits.mean():.3f} bits a held-out byte")
        axes.plot(range(4, CONTEXT, 8), bits.mean(0).view(-1, 8).mean(1), label=name)

    written = models["hebbian"].write(bytes(test[0, :40].tolist()), 300)
    print(
        *lines,
        "",
        written.decode(errors="replace").encode("ascii", "replace").decode(),
        "",
        sep="\n",
    )
    axes.set(xlabel="bytes of context", ylabel="bits a held-out byte")
    axes.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "byte_language_model.png")
    print(f"Saved {options.output / 'byte_language_model.png'}")


if __name__ == "__main__":
    main()
