"""What each Lightning script that can be copied out promises: devices, precision, files, data."""

import csv
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

TRAINING = Path(__file__).parents[1] / "examples" / "training"
pytestmark = [pytest.mark.cpu, pytest.mark.slow]

# The flag for the length of training, further arguments, and the class in each folder.
SCRIPTS = {
    "hebbian": ("--epochs", ["images.npy"], {"": "Denoiser"}),
    "recurrent": ("--epochs", ["sequences.npz"], {"hopfield": "Reader", "gru": "Reader"}),
    "nonsymmetric": ("--epochs", [], {"symmetric": "Predictor", "nonsymmetric": "Predictor"}),
    "invariant": ("--epochs", [], {"": "Recogniser"}),
    "few_shot": ("--steps", [], {"": "Learner"}),
    "byte_language_model": (
        "--steps",
        ["text"],
        dict.fromkeys(
            ["hebbian", "gru", "transformer", "transformer_with_convolution"], "LanguageModel"
        ),
    ),
    "sudoku": (
        "--steps",
        ["--puzzles", "1", "--transformer-steps", "1"],
        {"network": "Rules", "transformer": "Transformer"},
    ),
}
RNG = np.random.default_rng(0)
IMAGES = RNG.integers(0, 2, (3, 6, 9), np.uint8).repeat(40, 0) * 200
# The class is the sign of the first step, so it must be remembered.
SEQUENCES = RNG.normal(0, 50, (400, 6, 2))
SEQUENCES[:, 0, 0] = RNG.choice([-200, 200], 400)
LABELS = np.where(SEQUENCES[:, 0, 0] > 0, "up", "down")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("images.npy", IMAGES)
    np.savez("sequences.npz", sequences=SEQUENCES, labels=LABELS)
    Path("text").write_text("To and fro, and to and fro. " * 120)

    def script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "--accelerator", "cpu", *map(str, arguments)])
        names = runpy.run_path(str(TRAINING / f"{name}.py"))
        names["main"]()
        return names, capsys.readouterr().out

    return script


def validations(folder, version, by="epoch"):
    """The score at the end of each epoch of one run, by the epoch or by its last step."""
    with (folder / "logs" / f"version_{version}" / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    (metric,) = (name for name in rows[0] if name.startswith("val_"))
    return {int(row[by]): float(row[metric]) for row in rows if row[metric]}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_trains_on_two_processes_in_bf16_and_resumes_where_it_was(name, run):
    length, arguments, classes = SCRIPTS[name]
    flags = ["--accelerator", "cpu", "--devices", "2", "--strategy", "ddp"]
    command = [shutil.copy(TRAINING / f"{name}.py", "."), *arguments, length, "1", *flags]
    with open(command[0], "a", encoding="utf-8") as copy:
        copy.write("assert not torch.distributed.is_initialized()\n")
    output = subprocess.check_output(
        [sys.executable, *command, "--precision", "bf16-mixed"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        encoding="utf-8",
        timeout=600,
    )
    assert output.count("Saved") == 1
    folders = [Path("outputs", name, part) for part in classes]
    assert [list(validations(folder, 0)) for folder in folders] == [[0]] * len(folders)

    names, _ = run(name, *arguments, length, 2, "--resume")
    unit, stored, last = (
        ("epoch", "epoch", 1) if length == "--epochs" else ("step", "global_step", 2)
    )
    first, resumed = (validations(folders[0], version, unit) for version in (0, 1))
    assert (list(first), list(resumed)) == ([0], [1]) and np.isfinite([first[0], resumed[1]]).all()
    rose = resumed[1] > first[0]
    improved = rose if name in ("recurrent", "invariant", "few_shot") else resumed[1] < first[0]
    ends = [torch.load(folders[0] / f"{each}.ckpt")[stored] for each in ("best", "last")]
    assert ends == [last if improved else last - 1, last]
    for folder, kind in zip(folders, classes.values(), strict=True):
        assert sorted(path.stem for path in folder.glob("*.ckpt")) == ["best", "last"]
        for path in folder.glob("*.ckpt"):
            model = names[kind].load_from_checkpoint(path)
            torch.testing.assert_close(model.state_dict(), torch.load(path)["state_dict"])


def test_a_script_that_counts_steps_resumes_from_its_epoch(run):
    run("few_shot", "--steps", 100)
    run("few_shot", "--steps", 110, "--resume")
    assert [list(validations(Path("outputs/few_shot"), k)) for k in (0, 1)] == [[0], [1]]


def test_the_last_checkpoint_moves_on_when_the_best_does_not(run):
    run("recurrent", "sequences.npz", "--epochs", 6)
    folder = Path("outputs/recurrent/hopfield")
    assert validations(folder, 0)[5] == 1
    best, last = (torch.load(folder / f"{each}.ckpt")["epoch"] for each in ("best", "last"))
    assert best < last == 5


def test_no_epoch_gives_the_scores_of_the_untrained_model(run):
    run("invariant", "--epochs", 1)
    assert run("invariant", "--epochs", 0)[1].count("weight 0.00") == 6


def test_a_folder_of_pictures_is_cleaned(run):
    Path("pictures").mkdir()
    for number, image in enumerate(IMAGES[::4]):
        mode, suffix = [("RGB", "PNG"), ("L", "bmp"), ("RGBA", "png"), ("I", "tif")][number % 4]
        Image.fromarray(image).convert(mode).save(f"pictures/{number}.{suffix}")
    Path("pictures/notes.txt").write_text("not a picture")
    names, output = run("hebbian", "pictures", "--epochs", 20)
    assert len(names["Images"](Path("pictures")).train.unique(dim=0)) == 3
    assert "noisy: 15." in output and "trained: 0." in output

    Path("pictures/broken.png").write_bytes(Path("pictures/0.PNG").read_bytes()[:50])
    with pytest.raises(SystemExit, match=r"broken\.png is not a readable picture"):
        run("hebbian", "pictures")


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        (IMAGES[:4], "has 4 images"),
        (IMAGES[..., None], r"shape is \(120, 6, 9, 1\)"),
        (np.array(3), r"shape is \(\)"),
        (np.zeros((5, 200, 200)), "16384 pixels"),
        (IMAGES.astype(str), "real numbers"),
        (IMAGES.astype(object), "numpy.save"),
        (np.where(IMAGES, np.nan, 0), "NaN"),
        (0 * IMAGES, "pixels are equal"),
    ],
)
def test_wrong_images_are_explained(images, cause, run):
    np.save("images.npy", images)
    with pytest.raises(SystemExit, match=rf"images\.npy: .*{cause}"):
        run("hebbian", "images.npy")


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"x": SEQUENCES, "y": LABELS}, "named sequences and labels"),
        ({"sequences": SEQUENCES, "labels": LABELS[1:]}, r"labels \(399,\)"),
        ({"sequences": SEQUENCES[:, :0], "labels": LABELS}, r"shape \(400, 0, 2\)"),
        ({"sequences": SEQUENCES * np.inf, "labels": LABELS}, "infinity"),
        ({"sequences": SEQUENCES.astype(object), "labels": LABELS}, "plain arrays"),
        ({"sequences": SEQUENCES, "labels": SEQUENCES[:, 1, 1]}, "whole numbers or names"),
        ({"sequences": SEQUENCES, "labels": np.zeros(400)}, "has 400 and 1"),
    ],
)
def test_wrong_sequences_are_explained(arrays, cause, run):
    np.savez("sequences.npz", **arrays)
    with pytest.raises(SystemExit, match=rf"sequences\.npz: .*{cause}"):
        run("recurrent", "sequences.npz")


@pytest.mark.parametrize(
    ("name", "other"), [("hebbian", "sequences.npz"), ("recurrent", "images.npy")]
)
def test_a_missing_empty_or_foreign_file_is_explained(name, other, run):
    Path("empty").touch()
    for path, cause in {"missing": "No such file", "empty": "", "text": "", other: ""}.items():
        with pytest.raises(SystemExit, match=rf"Cannot use {path}: .*numpy\.save.*{cause}"):
            run(name, path)
