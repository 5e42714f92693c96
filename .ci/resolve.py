"""Check that every extra can be installed with each file of constraints, on the public torch.

A CPU build of torch requires no Triton, so it hides any conflict over that. `torch===VERSION`
admits no such local build.
"""

import re
import subprocess
import sys
import tomllib
from pathlib import Path


def resolves(constraints: Path) -> bool:
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    (version,) = re.findall(r"^torch==(\S+)", constraints.read_text(), re.M)
    wanted = [f".[{','.join(project['optional-dependencies'])}]", f"torch==={version}"]
    dry_run = ["install", "--quiet", "--dry-run", "--ignore-installed", "--constraint", constraints]
    found = subprocess.call([sys.executable, "-m", "pip", *dry_run, *wanted]) == 0
    print(f"{constraints} {'resolves' if found else 'DOES NOT RESOLVE'} with torch {version}")
    return found


if __name__ == "__main__":
    sys.exit(sum(not resolves(Path(name)) for name in sys.argv[1:]))
