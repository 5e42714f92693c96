"""The examples, run as scripts. The trainings are cut short; their scores are in the manual."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = [pytest.mark.cpu, pytest.mark.slow]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a script in `tmp_path`, so that its pictures go to `tmp_path / "outputs"`."""
    monkeypatch.chdir(tmp_path)
    for folder in (EXAMPLES, EXAMPLES / "applications", EXAMPLES / "training"):
        monkeypatch.syspath_prepend(folder)

    def script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return "".join(capsys.readouterr())

    return script


def copied_out(name, folder, *arguments):
    """Run one file far from its neighbours. It gives the output, and checks the picture."""
    script = Path(shutil.copy(EXAMPLES / f"{name}.py", folder))
    command = [sys.executable, script.name, *map(str, arguments)]
    output = subprocess.check_output(command, cwd=folder, encoding="utf-8")
    assert np.asarray(Image.open(folder / "outputs" / f"{script.stem}.png")).std() > 10
    return output


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("updates", r"to 1\.00\n.*to 0\.9\d\n.*to (0\.99|1\.00)"),
        ("sequence", "12 of 12"),
        ("invariant", r"(9\d|100) of 100"),
        ("grey_levels", "10 of 10"),
        ("local_clue", r"(99\.\d|100\.0)%"),
        ("bidirectional", r"right half: 10 of 10[\s\S]*left half: 10 of 10"),
        ("records", "8 of 8"),
    ],
)
def test_a_basic_example_stands_alone(name, expected, tmp_path):
    assert re.search(expected, copied_out(f"basics/{name}", tmp_path))


def test_a_boltzmann_machine_fills_in_pixels_better_than_their_usual_values(tmp_path):
    output = copied_out("basics/boltzmann", tmp_path)
    sampled, usual = map(float, re.findall(r"([\d.]+)% by", output))
    likelihood, low, high, independent = map(float, re.findall(r"-\d+\.\d", output))
    assert sampled < usual and independent < low <= likelihood <= high


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("recall", r"10% noise: (99|100) of 100"),
        ("locate", "Found 4"),
        ("applications/photograph", "1[56] of 16"),
        ("applications/tour", r"length [45]\."),
        ("applications/halftone", r"threshold: blurred error 0\.2[\s\S]*network: .* 0\.02"),
    ],
)
def test_an_example_reports_its_result_and_saves_a_picture(name, expected, run, tmp_path):
    assert re.search(expected, run(name, "--output", "pictures"))
    assert np.asarray(Image.open(tmp_path / "pictures" / f"{Path(name).name}.png")).std() > 10


def test_a_folder_of_mixed_images_is_recalled_and_a_broken_one_is_named(run, tmp_path):
    folder, rng = tmp_path / "images", np.random.default_rng(0)
    folder.mkdir()
    modes = {"a.PNG": "RGBA", "b.Jpeg": "CMYK", "c.jpg": "L", "d.png": "P", "e.png": "1"}
    modes |= {"f.webp": "RGB", "g.bmp": "RGB", "sub/h.tiff": "L", "sub/i.gif": "P"}
    (folder / "sub").mkdir()
    for length, (name, mode) in enumerate(modes.items(), start=9):
        blocks = Image.fromarray(rng.integers(0, 2, (length, 12), np.uint8) * 255)
        blocks.resize((120, 10 * length), Image.Resampling.NEAREST).convert(mode).save(
            folder / name
        )
    Image.fromarray(rng.integers(300, 60_000, (9, 9), np.uint16)).save(folder / "deep.png")
    (folder / "broken.png").write_bytes((folder / "a.PNG").read_bytes()[:60])
    (folder / "notes.txt").write_text("not an image")
    output = run("recall", folder)
    assert "noise: 10 of 10" in output
    assert re.findall(r"Skipping (\S+),", output) == [
        str(folder / name) for name in ("broken.png", "notes.txt")
    ]
    with pytest.raises(SystemExit, match="no readable"):
        run("recall", EXAMPLES / "basics")


def saved_as(kind, grey, path):
    image = Image.fromarray(grey)
    if kind == "16 bits":
        Image.fromarray(grey.astype(np.uint16) * 200).save(path, "PNG")
    elif kind == "turned":
        exif = Image.Exif()
        exif[0x0112] = 6
        image.rotate(90, expand=True).save(path, "JPEG", exif=exif, quality=95)
    elif kind == "alpha":
        opaque = np.pad(np.full(np.subtract(grey.shape, 16), 255, np.uint8), 8)
        Image.fromarray(np.dstack([np.where(opaque, grey, ~grey)] * 3 + [opaque])).save(path, "PNG")
    elif kind == "palette":
        image.convert("RGB").quantize(64).save(path, "PNG")
    else:
        image.convert(kind).save(path, "JPEG" if kind == "CMYK" else "TIFF")
    return path


@pytest.mark.parametrize("kind", ["palette", "alpha", "16 bits", "CMYK", "turned", "F"])
def test_a_part_is_located_in_files_as_people_save_them(kind, run, tmp_path):
    grey = data.camera()[60:260, 120:360]
    part = saved_as(kind, grey[50:111, 80:161], tmp_path / "part")
    output = run("locate", part, saved_as(kind, grey, tmp_path / "scene"))
    assert re.search(r"Found 1\nrow +80.0, column +120.0, angle +-?0.[01]°", output)


def test_a_plain_cut_out_is_known_by_its_outline_and_bad_files_are_named(run, tmp_path):
    shape = np.uint8(255 * ~data.horse()[::3, ::3])
    Image.fromarray(np.dstack([0 * shape, shape])).save(tmp_path / "part.png")
    Image.fromarray(np.pad(~np.rot90(shape), 30, constant_values=255)).save(tmp_path / "scene.png")
    assert re.search(r"Found 1\n.*angle +(90\.|89\.9)", run("locate", *sorted(tmp_path.iterdir())))
    with pytest.raises(SystemExit, match=r"missing\.png cannot be read"):
        run("locate", tmp_path / "missing.png", tmp_path / "scene.png")


@pytest.mark.parametrize("kind", ["dim", "thin"])
def test_a_dim_or_thin_cut_out_is_located(kind, run, tmp_path):
    if kind == "dim":
        scene, opaque = data.moon()[120:360, 120:360], np.hypot(*np.mgrid[:80, :80] - 39.5) < 38
    else:
        line = ndimage.morphological_gradient(np.uint8(data.horse()[::4, ::5][:80]), 2)
        scene = np.uint8(255 - 200 * ndimage.gaussian_filter(np.pad(1.0 * line, 80), 0.6))
        opaque = scene[80:160, 80:160] < 200
    part = np.dstack([scene[80:160, 80:160] * opaque, np.uint8(255 * opaque)])
    Image.fromarray(part).save(tmp_path / "part.png")
    Image.fromarray(scene).save(tmp_path / "scene.png")
    output = run("locate", tmp_path / "part.png", tmp_path / "scene.png")
    assert re.search(r"Found 1\nrow +119\.\d, column +119\.\d", output)


BLOCKS = np.kron(np.random.default_rng(0).integers(0, 2, (8, 8)), np.ones((2, 2), int))
TIFFS = {
    "from 1": (np.float32(1 + 200 * BLOCKS), "minisblack"),
    "tiny": (np.float32(1e-12 * BLOCKS), "minisblack"),
    "signed": (np.int16(BLOCKS - 2000), "minisblack"),
    "32 bits": (np.int32(BLOCKS + 2**30), "minisblack"),
    "white is zero, 8 bits": (np.uint8(255 - 255 * BLOCKS), "miniswhite"),
    "white is zero, 16 bits": (np.uint16(999 - 999 * BLOCKS), "miniswhite"),
    "white is zero, floats": (np.float32(1 - BLOCKS), "miniswhite"),
    "stack": (np.uint8([BLOCKS, 0 * BLOCKS]), "minisblack"),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_a_tiff_is_read_as_it_is_meant(kind, run, tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", TIFFS[kind][0], photometric=TIFFS[kind][1])
    spins = runpy.run_path(str(EXAMPLES / "recall.py"))["read_image"](tmp_path / "a.tif", 16)
    assert np.array_equal(spins, 2 * BLOCKS - 1)
    assert ("has 2 pages" in capsys.readouterr().err) == (kind == "stack")


def test_a_blank_picture_is_not_reported_as_recalled(run, tmp_path):
    Image.new("L", (30, 20), 77).save(tmp_path / "blank.png")
    with pytest.raises(SystemExit, match="no readable"):
        run("recall", tmp_path)


def test_a_wide_picture_is_kept_whole(run, tmp_path):
    stripes = np.full((20, 200), 255, np.uint8)
    stripes[5:15, 5:15] = stripes[5:15, -15:-5] = 0
    Image.fromarray(stripes).save(tmp_path / "wide.png")
    spins = runpy.run_path(str(EXAMPLES / "recall.py"))["read_image"](tmp_path / "wide.png", 40)
    assert (spins[:, :4] < 0).any() and (spins[:, -4:] < 0).any()
    assert (spins[:, 5:-5] > 0).all()


@pytest.fixture
def few_digits(run, monkeypatch):
    monkeypatch.setattr("shared.split", lambda values: (values[:320], values[-150:]))


def scores(output):
    lines = [line for line in output.splitlines() if "held-out" in line]
    return np.array([float(re.search(r"\d+\.\d+", line)[0]) for line in lines])


# `learners` picks the reported scores that must improve; the others are baselines.
@pytest.mark.usefixtures("few_digits")
@pytest.mark.parametrize(
    ("name", "epochs", "measure", "learners"),
    [
        ("classifier", 2, "right", [0, 1, 2, 3]),
        ("orbit_lookup --group shifts", 3, "right", [0]),
        ("orbit_lookup", 6, "right", [0, 1]),
        ("layered", 2, "right", [0]),
        ("patches", 2, "error", [0, 1]),
        ("occluded", 2, "error", [0, 1, 2, 3]),
        ("rows", 6, "right", [0, 1, 2]),
    ],
)
def test_a_training_improves_its_held_out_scores(name, epochs, measure, learners, run, monkeypatch):
    command = f"training/{name}".split()
    trained = scores(run(*command, "--accelerator", "cpu", "--epochs", epochs))[learners]
    monkeypatch.setattr("shared.fit", lambda name, model, *_, **__: model.eval())
    untrained = scores(run(*command))[learners]
    assert (trained > untrained + 10 if measure == "right" else trained < 0.9 * untrained).all()


def trained_alone(name, folder, *arguments):
    return copied_out(f"training/{name}", folder, "--accelerator", "cpu", *arguments)


def test_trained_hebbian_patterns_beat_stored_ones(tmp_path):
    noisy, hebb, projection, trained = scores(trained_alone("hebbian", tmp_path, "--epochs", 3))
    assert trained < projection < hebb < noisy


def test_only_nonsymmetric_weights_learn_motion(tmp_path):
    still, symmetric, nonsymmetric = scores(trained_alone("nonsymmetric", tmp_path, "--epochs", 2))
    assert nonsymmetric < min(still, symmetric) / 2


def test_training_finds_the_weight_of_a_half(tmp_path):
    output = trained_alone("invariant", tmp_path)
    weights = [float(weight) for weight in re.findall(r"weight (-?[\d.]+)", output)]
    assert weights == pytest.approx([0, 0, 0.5, 0, 0, 0], abs=0.04)
    alone, trained = scores(output)
    assert alone < 30 and trained > 98


def test_a_byte_model_learns_a_users_text_and_writes_on(tmp_path):
    (tmp_path / "text").write_text("Un café, s'il vous plaît. " * 200, "utf-8")
    output = trained_alone("byte_language_model", tmp_path, "text", "--steps", 40)
    bits = [float(each) for each in re.findall(r"([\d.]+) bits a held-out", output)]
    sizes = [int(each.replace(",", "")) for each in re.findall(r"([\d,]+) parameters", output)]
    assert len(bits) == 4 and bits[0] < 0.3 and max(sizes) < 1.06 * min(sizes)
    assert output.count("s'il vous pla") > 5


def test_an_encoder_learns_through_one_memory_for_each_episode(tmp_path):
    pixels, untrained, trained = shares(trained_alone("few_shot", tmp_path, "--steps", 200))[-3:]
    assert trained > max(pixels, untrained)


def test_bags_from_a_file_are_learned_and_training_resumes(run, tmp_path):
    rng, owners = np.random.default_rng(0), np.arange(400) // 5
    features, labels = rng.normal(size=(400, 3)), np.where(owners % 2, 1, -1)
    features[5::10, 0] += 8
    scipy.io.savemat(
        tmp_path / "bags.mat", {"features": features, "bag_ids": owners, "labels": labels}
    )
    arguments = "training/bags", tmp_path / "bags.mat", "--accelerator", "cpu", "--folds", 2
    assert "Resuming" not in run(*arguments, "--epochs", 2)
    output = run(*arguments, "--epochs", 10, "--resume")
    assert output.count("Resuming") == 4
    assert "Epoch 1:" not in output
    assert float(re.search(r"hopfield pooling: AUC (\S+)", output)[1]) > 0.9
    steps = [
        torch.load(path)["global_step"] for path in (tmp_path / "outputs/checkpoints").iterdir()
    ]
    assert steps == [30] * 4


def shares(output):
    return [float(share) for share in re.findall(r"(\d+\.\d)%", output)]


def test_intents_are_learned_in_turn_and_strangers_are_turned_away(run):
    output = run("applications/intents", "--ask", "Zeros of a Bessel function", "Book me a flight")
    *right, area, strangers, others = shares(output)
    assert len(right) == 4 and min(right) > 75 and area > 85 and strangers > 50 > 12 > others
    assert "function: special" in output and "flight: out of scope" in output


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("sentence,label\na,b", "must name the columns"),
        ("text,label\nhello, you,greeting", "line 2 needs 2 cells"),
        ('text,label\n"open,x\nb,y', "quotes"),
        ("text,label,split\na,b,later", "use train, val or test"),
        ("text,label\na,oos", "no sentence to learn"),
    ],
)
def test_a_bad_file_of_intents_is_explained(content, problem, run, tmp_path):
    (tmp_path / "bad.csv").write_text(content)
    with pytest.raises(SystemExit, match=problem):
        run("applications/intents", tmp_path / "bad.csv")


@pytest.mark.parametrize("title", ["", "sep=;\n", 'Intents, "as of today;;\r\n'])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_intents_are_read_as_spreadsheets_save_them(encoding, title, tmp_path):
    content = title + 'Label;Text\r\n\r\ncafé;"a;\nb"\r\nOOS;5 €\r\n'
    (tmp_path / "a.csv").write_bytes(content.encode(encoding))
    read = runpy.run_path(str(EXAMPLES / "applications/texts.py"))["read_csv"]
    assert read(tmp_path / "a.csv") == [("a; b", "café", ""), ("5 €", "oos", "")]


@pytest.mark.parametrize(
    ("first", "other"),
    [
        ("timer", "Timer"),
        ("caf\u00e9", "CAFE\u0301"),
        ("stra\u00dfe", "STRASSE"),
        ("fix it", "\ufb01x\u00a0it"),
        ("time", "\uff54i\u200bme"),
    ],
)
def test_spellings_of_a_label_are_one_class(first, other, tmp_path, capsys):
    (tmp_path / "a.csv").write_text(f"text,label\na,{first}\nb,{other}\nc,cafe\n", "utf-8")
    read = runpy.run_path(str(EXAMPLES / "applications/texts.py"))["read_csv"]
    assert [each.label for each in read(tmp_path / "a.csv")] == [first, first, "cafe"]
    assert capsys.readouterr().err.count("as the label") == 1


def test_a_memory_of_a_text_lowers_a_language_models_perplexity(run):
    output = run("applications/language_model", "--tokens", 2600)
    alone, helped, tuned = map(float, re.findall(r"perplexity ([\d.]+)", output))
    assert helped < 0.9 * alone and tuned != alone


def test_a_memory_as_a_head_keeps_the_first_classes(run, monkeypatch):
    monkeypatch.setattr("shared.split", lambda values: (values[:400], values[-100:]))
    _, _, memory, linear = shares(run("training/memory_head", "--accelerator", "cpu"))
    assert memory > 75 and memory > linear + 15


def test_a_memory_on_two_ranks_resumes_in_one_process(tmp_path):
    script = [EXAMPLES / "applications/many_machines.py", "--output", tmp_path]
    torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    two, one = (
        subprocess.check_output([sys.executable, *command], env=os.environ | loopback, text=True)
        for command in ([*torchrun, "--nproc-per-node=2", *script], [*script, "--resume"])
    )
    (right,) = re.findall(r"keeps 4000 of 4000 keys; (9\d\d) of", one)
    assert two.count(f"keeps 2000 of 4000 keys; {right} of") == 2


def test_the_rules_of_sudoku_are_learned_and_solve_new_puzzles(tmp_path):
    arguments = "--steps", 500, "--puzzles", 4, "--transformer-steps", 2
    output = copied_out("training/sudoku", tmp_path, *arguments)
    assert re.search(r"14,[45]\d\d strong.*\nnetwork: (75|100)% .*\ntransformer: 0%", output)


def test_a_recurrent_layer_learns_an_order_sooner_than_a_gru(tmp_path):
    output = copied_out("training/recurrent", tmp_path, "--epochs", 1)
    ours, theirs = map(float, re.findall(r"([\d.]+)% of 1,000", output))
    assert ours > max(70, theirs)


def test_distilled_blocks_lower_the_perplexity_and_generate(run):
    output = run("applications/distillation", "--steps", 20)
    _, replaced, distilled = map(float, re.findall(r"perplexity ([\d.]+)", output))
    assert distilled < replaced and "without a cache: True" in output


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize("blocks", [[0], [1], [0, 1]])
@pytest.mark.parametrize("beams", [1, 3])
def test_a_cache_and_left_padding_change_no_score_of_a_replaced_block(attention, blocks, beams):
    from transformers import GPT2Config, GPT2LMHeadModel

    example = runpy.run_path(str(EXAMPLES / "applications/distillation.py"))
    sizes = {"vocab_size": 30, "n_embd": 8, "n_layer": 2, "n_head": 2}
    config = GPT2Config(**sizes, bos_token_id=0, eos_token_id=None, attn_implementation=attention)
    model, prompts = GPT2LMHeadModel(config).eval(), torch.randint(1, 30, (2, 6))
    example["install"](model, {k: example["Replacement"](k, 8, 2) for k in blocks})
    prompts[0, :3] = 0

    def logits(tokens, cached):
        options = {"output_logits": True, "return_dict_in_generate": True, "pad_token_id": 0}
        options |= {"max_new_tokens": 8, "num_beams": beams, "use_cache": cached}
        found = model.generate(tokens, attention_mask=(tokens > 0).long(), **options)
        return torch.stack(found.logits)

    torch.testing.assert_close(logits(prompts, True), logits(prompts, False))
    torch.testing.assert_close(logits(prompts, True)[:, :beams], logits(prompts[:1, 3:], False))
