"""Install the project and one extra in a virtual environment, around any torch that is there."""

import argparse
import importlib.util
import subprocess
import venv
from pathlib import Path

FIND_TORCH = "import importlib.util; print(importlib.util.find_spec('torch') is not None)"
FIND_PACKAGES = "import sysconfig; print(sysconfig.get_path('purelib'))"


def ask(python: Path, code: str) -> str:
    return subprocess.check_output([python, "-c", code], text=True).strip()


def create(folder: Path, share_torch: bool) -> Path:
    """A new environment also sees the packages of this interpreter, if torch is among them."""
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, symlinks=True, with_pip=True)
        torch = importlib.util.find_spec("torch")
        if share_torch and torch is not None and torch.origin is not None:
            link = Path(ask(python, FIND_PACKAGES), "own_torch.pth")
            link.write_text(f"{Path(torch.origin).parents[1]}\n")
    return python


def pins_for(python: Path, constraints: Path, pinned_torch: bool) -> str:
    keeps_torch = not pinned_torch and ask(python, FIND_TORCH) == "True"
    lines = constraints.read_text().splitlines(keepends=True)
    return "".join(line for line in lines if not (keeps_torch and line.startswith("torch==")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("extra")
    parser.add_argument("constraints", type=Path)
    parser.add_argument("--pinned-torch", action="store_true", help="insist on the pinned torch")
    options = parser.parse_args()
    python, pins = create(options.folder, not options.pinned_torch), options.folder / "pins.txt"
    pins.write_text(pins_for(python, options.constraints, options.pinned_torch))
    install = [python, "-m", "pip", "install", "--quiet", "--constraint", pins]
    raise SystemExit(subprocess.call([*install, "--editable", f".[{options.extra}]"]))


if __name__ == "__main__":
    main()
