"""Learn the rules of Sudoku from solved boards, and then solve new puzzles with them.

Each cell is a Potts site with nine states. The couplings start blank, and are trained by
pseudo-likelihood. To solve a puzzle, its clues are clamped and the network is cooled. Beside it, a
transformer trains for as many updates, and fills in its surest cell each time.

    pip install ".[lightning]"    # in a clone of torch_hopfield
"""

import argparse
import random
from collections.abc import Iterator
from pathlib import Path

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities import rank_zero_only
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torch_hopfield as hop

CELLS, DIGITS, BATCH, BOARDS, HELD_OUT_BOARDS, CLUES = 81, 9, 64, 1000, 128, 28
CHAINS, SWEEPS, ATTEMPTS = 8, 3000, 6
# The row, the column and the box of each cell. They make the data; no model sees them.
UNITS = [(cell // 9, 9 + cell % 9, 18 + cell // 27 * 3 + cell % 9 // 3) for cell in range(CELLS)]


def one_hot(boards: Tensor) -> Tensor:
    """From `(B, 81)` with 0 for a blank to `(B, 729)`."""
    return F.one_hot(boards, DIGITS + 1)[..., 1:].flatten(-2).float()


def relabelled(boards: Tensor) -> Tensor:
    """Each board with its digits permuted, which gives another solved board."""
    return torch.rand(len(boards), DIGITS, device=boards.device).argsort().gather(1, boards - 1) + 1


class Solver(pl.LightningModule):
    """It learns by its `loss` on solved boards, and has a `solve` for puzzles."""

    def training_step(self, boards: Tensor, index: int) -> Tensor:
        loss = self.loss(relabelled(boards))
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, boards: Tensor, index: int) -> None:
        self.log("val_loss", self.loss(boards), prog_bar=True, sync_dist=True)

    def on_train_batch_end(self, *_: object) -> None:
        # Asking to stop gets the last epoch validated, however short it is.
        self.trainer.should_stop = self.global_step == self.trainer.max_steps


class Rules(Solver):
    def __init__(self) -> None:
        super().__init__()
        blank = torch.zeros(CELLS * DIGITS, CELLS * DIGITS)
        couplings = hop.Dense(
            blank, trainable=True, symmetric=True, self_coupling=False, site_size=DIGITS
        )
        sampler = hop.Asynchronous(temperature=1.0)
        self.network = hop.HopfieldNetwork(couplings, hop.Potts(DIGITS), sampler)

    def loss(self, boards: Tensor) -> Tensor:
        # With all other cells in view, some of the rules would follow from the rest.
        loss = hop.pseudo_likelihood(self.network, one_hot(boards), drop=0.25)
        return loss + 2e-5 * self.network.couplings.weight.abs().sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.03)

    @torch.no_grad()
    def strong_couplings(self) -> Tensor:
        """−1 for each coupling that is at least a quarter as inhibitory as the strongest."""
        weight = self.network.couplings.dense()
        return -(weight < weight.min() / 4).float()

    @torch.no_grad()
    def solve(self, puzzles: Tensor) -> Tensor:
        """Cool a few chains for each puzzle, and again until one breaks no learned rule."""
        cooling = hop.Asynchronous(
            temperature=torch.linspace(0.35, 0.25, SWEEPS).tolist() + [0] * 5
        )
        couplings = hop.Sparse(self.strong_couplings())
        network = hop.HopfieldNetwork(couplings, hop.Potts(DIGITS), cooling)
        answers, unsolved = puzzles.clone(), torch.arange(len(puzzles))
        for _ in range(ATTEMPTS):
            clues = puzzles[unsolved].expand(CHAINS, -1, -1)
            states = network(one_hot(clues), clamp=(clues > 0).repeat_interleave(DIGITS, -1))
            lowest, chain = network.energy(states).min(0)
            best = states[chain, torch.arange(len(chain))]
            answers[unsolved] = best.unflatten(-1, (CELLS, DIGITS)).argmax(-1) + 1
            unsolved = unsolved[lowest > 0]
        return answers


class Transformer(Solver):
    def __init__(self, width: int = 64, rate: float = 3e-3) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.digits, self.cells = nn.Embedding(DIGITS + 1, width), nn.Embedding(CELLS, width)
        block = nn.TransformerEncoderLayer(
            width, 4, 2 * width, 0, batch_first=True, norm_first=True
        )
        self.blocks = nn.TransformerEncoder(block, 4, nn.LayerNorm(width), False)
        self.head, self.rate = nn.Linear(width, DIGITS), rate

    def forward(self, puzzles: Tensor) -> Tensor:
        return self.head(self.blocks(self.digits(puzzles) + self.cells.weight))

    def loss(self, boards: Tensor) -> Tensor:
        shares = 0.7 * torch.rand(len(boards), 1, device=self.device) + 0.02
        blank = torch.rand(boards.shape, device=self.device) < shares
        return F.cross_entropy(self(boards * ~blank)[blank], boards[blank] - 1)

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.Adam(self.parameters(), self.rate)
        steps = self.trainer.max_steps
        decay = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(1, 3 - 3 * k / steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    @torch.no_grad()
    def solve(self, puzzles: Tensor) -> Tensor:
        boards, rows = puzzles.clone(), torch.arange(len(puzzles))
        while (boards == 0).any():
            chance, digit = self(boards).softmax(-1).max(-1)
            cell = (chance * (boards == 0)).argmax(1)
            boards[rows, cell] += (digit[rows, cell] + 1) * (boards[rows, cell] == 0)
        return boards


SOLVERS = {"network": Rules, "transformer": Transformer}


def completions(cells: list[int]) -> Iterator[list[int]]:
    """The solutions, by backtracking in a random order."""
    taken = [set[int]() for _ in range(27)]
    for units, digit in zip(UNITS, cells, strict=True):
        for unit in units:
            taken[unit].add(digit)
    options = {
        cell: set(range(1, 10)).difference(taken[row], taken[column], taken[box])
        for cell, (row, column, box) in enumerate(UNITS)
        if cells[cell] == 0
    }
    if not options:
        yield cells
        return
    cell = min(options, key=lambda blank: len(options[blank]))
    for digit in random.sample(sorted(options[cell]), len(options[cell])):
        yield from completions([*cells[:cell], digit, *cells[cell + 1 :]])


def new_puzzle() -> tuple[list[int], list[int]]:
    """A puzzle of `CLUES` clues with just one solution, and that solution."""
    while True:
        puzzle = solution = next(completions([0] * CELLS))
        for cell in random.sample(range(CELLS), CELLS):
            fewer = [*puzzle[:cell], 0, *puzzle[cell + 1 :]]
            if all(other == solution for other in completions(fewer)):
                puzzle = fewer
            if CELLS - puzzle.count(0) == CLUES:
                return puzzle, solution


def draw(weight: Tensor, puzzle: Tensor, answer: Tensor, path: Path) -> None:
    figure = Figure((12, 4.2), layout="constrained")
    by_digit, by_cell, solved = figure.subplots(1, 3)
    blocks = weight.view(CELLS, DIGITS, CELLS, DIGITS)
    shown = {"cmap": "RdBu", "vmin": weight.min(), "vmax": -weight.min()}
    by_digit.imshow(blocks[:, 4, :, 4], **shown)
    by_digit.set(title="Couplings between a 5 in any two cells", xlabel="cell", ylabel="cell")
    # Each cell shows its nine digits as a square of three by three.
    centre = blocks[40, 4].view(9, 9, 3, 3).transpose(1, 2).reshape(27, 27)
    figure.colorbar(by_cell.imshow(centre, extent=(0, 9, 9, 0), **shown), shrink=0.8)
    by_cell.set_title("From a 5 in the centre to every digit")
    solved.set(title="A new puzzle, solved", xlim=(0, 9), ylim=(9, 0), aspect="equal")
    for cell, (clue, digit) in enumerate(zip(puzzle.tolist(), answer.tolist(), strict=True)):
        style = {"weight": "bold"} if clue else {"color": "tab:blue"}
        solved.text(cell % 9 + 0.5, cell // 9 + 0.55, digit, ha="center", va="center", **style)
    for ax in (by_cell, solved):
        widths = [1.5 if line % 3 == 0 else 0.3 for line in range(10)]
        for lines in (ax.hlines, ax.vlines):
            lines(range(10), 0, 9, "black", linewidths=widths)
        ax.set_axis_off()
    figure.savefig(path, bbox_inches="tight")
    print(f"Saved {path}")


def fit(
    model: pl.LightningModule,
    loaders: list[DataLoader],
    folder: Path,
    options: argparse.Namespace,
    steps: int,
) -> Path:
    """Train with logs and checkpoints in `folder`, and give the path of the last checkpoint."""
    files = {"dirpath": folder, "enable_version_counter": False}
    trainer = pl.Trainer(
        max_steps=steps,
        accelerator=options.accelerator,
        devices=options.devices,
        strategy=options.strategy,
        precision=options.precision,
        logger=CSVLogger(folder, "logs"),
        log_every_n_steps=10,
        callbacks=[
            ModelCheckpoint(filename="best", monitor="val_loss", **files),
            ModelCheckpoint(filename="last", **files),
        ],
    )
    last = folder / "last.ckpt"
    trainer.fit(model, *loaders, ckpt_path=last if options.resume and last.exists() else None)
    return last


@rank_zero_only
def report(checkpoints: dict[str, Path], count: int, path: Path) -> None:
    puzzles, solutions = torch.tensor([new_puzzle() for _ in range(count)]).unbind(1)
    models = {
        name: SOLVERS[name].load_from_checkpoint(checkpoint, map_location="cpu").eval()
        for name, checkpoint in checkpoints.items()
    }
    rules, answers = models["network"], {name: x.solve(puzzles) for name, x in models.items()}
    strong = int(rules.strong_couplings().count_nonzero())
    print(f"{strong:,} strong couplings; the rules have 14,580")
    for name, found in answers.items():
        right = (found == solutions).all(1).float().mean()
        print(f"{name}: {right:.0%} of {len(puzzles)} new puzzles solved")
    first = int((answers["network"] == solutions).all(1).int().argmax())
    draw(rules.network.couplings.dense().detach(), puzzles[first], answers["network"][first], path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--puzzles", type=int, default=100)
    parser.add_argument("--transformer-steps", type=int, default=1500, help="0 leaves it out")
    parser.add_argument("--accelerator", default="auto", help="cpu, gpu or auto")
    parser.add_argument("--devices", default="1", help="how many, or which, as in 2 or 0,1")
    parser.add_argument("--strategy", default="auto", help="such as ddp")
    parser.add_argument("--precision", default="32-true", help="such as bf16-mixed")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    pl.seed_everything(options.seed, verbose=False)

    boards = torch.tensor([next(completions([0] * CELLS)) for _ in range(BOARDS + HELD_OUT_BOARDS)])
    loaders = [
        DataLoader(boards[:BOARDS], BATCH, shuffle=True, drop_last=True),
        DataLoader(boards[BOARDS:], BATCH),
    ]
    steps, folder = (
        {"network": options.steps, "transformer": options.transformer_steps},
        options.output / "sudoku",
    )
    last = {
        name: fit(solver(), loaders, folder / name, options, steps[name])
        for name, solver in SOLVERS.items()
        if steps[name]
    }
    report(last, options.puzzles, options.output / "sudoku.png")


if __name__ == "__main__":
    main()
    # Lightning leaves a gloo group running, and its threads can abort Python's exit.
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
