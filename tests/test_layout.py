"""Imports point downwards, and `analysis` keeps to public names."""

import ast
import re
from pathlib import Path

import torch_hopfield as hop

PACKAGE = Path(hop.__file__).parent
FLOORS = [
    {"errors", "hints", "_support"},
    {"run"},
    {"engines"},
    {"couplings", "neurons", "groups", "rules", "theory", "patterns", "potentials"},
    {"gradients", "dynamics", "planning", "compile", "likelihood"},
    {"network", "matching", "retrieval", "fast_weights"},
    {"memories", "layers", "losses"},
    {"hflayers", "optimize", "analysis", "plot"},
    {"_old_paths", "__init__"},
]
FLOOR = {room: height for height, rooms in enumerate(FLOORS) for room in rooms}


def test_no_room_imports_from_a_higher_floor():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        source = re.sub(r"\nif TYPE_CHECKING:\n(    from .*\n)+", "\n", path.read_text("utf-8"))
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                rooms = [node.module.split(".")[0]] if node.module else [n.name for n in node.names]
                assert all(FLOOR[room] <= FLOOR[parts[0]] for room in rooms), (path, rooms)


def test_analysis_calls_no_private_method_of_another_object():
    for path in (PACKAGE / "analysis").glob("*.py"):
        assert not re.findall(r"\b(?!self\b)\w+\._[a-z]\w*\(", path.read_text("utf-8")), path
