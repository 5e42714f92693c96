"""A byte-level language model on Hebbian weights, beside a GRU and two transformers of equal size.

It learns a text of yours, or Python's own help pages. It then writes on from its state, whose size
does not grow with the text.

    pip install ".[lightning]"    # in a clone of torch_hopfield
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
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities import rank_zero_only
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

import torch_hopfield as hop

WIDTH, HEADS, BLOCKS, CONTEXT, BATCH = 64, 2, 2, 128, 16
STEPS_PER_EPOCH, MOST_HELD_OUT_BYTES = 100, 1 << 18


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
    def __init__(self, mixer: str, seed: int = 0) -> None:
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

    def validation_step(self, windows: Tensor, index: int) -> None:
        self.log("val_bits", self.bits(windows).mean(), prog_bar=True, sync_dist=True)

    def on_train_epoch_start(self) -> None:
        # Each rank draws its own windows, and a resumed run does not repeat the first ones.
        torch.manual_seed(hash((self.hparams.seed, self.global_step, self.global_rank)))

    def on_train_batch_end(self, *_: object) -> None:
        # Asking to stop gets the last epoch validated, however short it is.
        self.trainer.should_stop = self.global_step == self.trainer.max_steps

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), 0.01, weight_decay=0.1)
        steps = self.trainer.max_steps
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


class Windows(Dataset):
    """An epoch of windows, each from a random place of the text."""

    def __init__(self, text: Tensor) -> None:
        self.text = text

    def __len__(self) -> int:
        return STEPS_PER_EPOCH * BATCH

    def __getitem__(self, index: int) -> Tensor:
        return self.text.narrow(0, torch.randint(len(self.text) - CONTEXT, ()), CONTEXT + 1)


def read_text(path: Path | None) -> Tensor:
    try:
        content = "".join(topics.values()).encode() if path is None else path.read_bytes()
    except OSError as error:
        raise SystemExit(f"{path} cannot be read ({error.strerror}); name a text file") from None
    if len(content) < (least := 10 * (CONTEXT + 1)):
        raise SystemExit(f"{path} has {len(content)} bytes; use a text of {least} at least")
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def fit(
    model: pl.LightningModule, loaders: list[DataLoader], folder: Path, options: argparse.Namespace
) -> Path:
    """Train with logs and checkpoints in `folder`, and give the path of the last checkpoint."""
    files = {"dirpath": folder, "enable_version_counter": False}
    trainer = pl.Trainer(
        max_steps=options.steps,
        accelerator=options.accelerator,
        devices=options.devices,
        strategy=options.strategy,
        precision=options.precision,
        logger=CSVLogger(folder, "logs"),
        log_every_n_steps=10,
        callbacks=[
            ModelCheckpoint(filename="best", monitor="val_bits", **files),
            ModelCheckpoint(filename="last", **files),
        ],
    )
    last = folder / "last.ckpt"
    trainer.fit(model, *loaders, ckpt_path=last if options.resume and last.exists() else None)
    return last


@rank_zero_only
@torch.no_grad()
def report(checkpoints: list[Path], held_out: Tensor, path: Path) -> None:
    models = [LanguageModel.load_from_checkpoint(each, map_location="cpu") for each in checkpoints]
    figure = Figure((7, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, model in zip(MIXERS, models, strict=True):
        bits = torch.cat([model.bits(windows) for windows in held_out.split(64)])
        size = sum(p.numel() for p in model.parameters() if p.requires_grad)
        print(f"{name}, {size:,} parameters: {bits.mean():.3f} bits a held-out byte")
        axes.plot(range(4, CONTEXT, 8), bits.mean(0).view(-1, 8).mean(1), label=name)

    written = models[0].write(bytes(held_out[0, :40].tolist()), 300)
    print("", written.decode(errors="replace").encode("ascii", "replace").decode(), "", sep="\n")
    axes.set(xlabel="bytes of context", ylabel="bits a held-out byte")
    axes.legend()
    figure.savefig(path)
    print(f"Saved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("text", type=Path, nargs="?", help="any file; it is read as bytes")
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--accelerator", default="auto", help="cpu, gpu or auto")
    parser.add_argument("--devices", default="1", help="how many, or which, as in 2 or 0,1")
    parser.add_argument("--strategy", default="auto", help="such as ddp")
    parser.add_argument("--precision", default="32-true", help="such as bf16-mixed")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    text = read_text(options.text)
    cut = max(len(text) * 9 // 10, len(text) - MOST_HELD_OUT_BYTES)
    held_out, last = text[cut:].unfold(0, CONTEXT + 1, CONTEXT), []
    loaders = [DataLoader(Windows(text[:cut]), BATCH), DataLoader(held_out, 64)]
    for name in MIXERS:
        pl.seed_everything(options.seed, verbose=False)
        folder = options.output / "byte_language_model" / name.replace(" ", "_")
        last.append(fit(LanguageModel(name, options.seed), loaders, folder, options))
    report(last, held_out, options.output / "byte_language_model.png")


if __name__ == "__main__":
    main()
    # Lightning leaves a gloo group running, and its threads can abort Python's exit.
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
