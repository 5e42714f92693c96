"""Every name and argument of every release still works."""

import importlib
import inspect
from functools import reduce

import pytest
import torch

import torch_hopfield as hop
from tests.api.listing import MODULES, RELEASED, arguments_of
from torch_hopfield.groups.poses import Pose

for module in MODULES:
    importlib.import_module("torch_hopfield" + module)


def parse(arguments):
    found = {}
    exec(f"def function{arguments.replace('=', '=None')}: pass", found)
    return inspect.signature(found["function"]).parameters


def incompatibility(released, present):
    """Why some call that fits the `released` arguments would not fit the `present` ones."""
    old, new = parse(released), parse(present)
    takes_any = {p.kind for p in new.values()} >= {
        inspect.Parameter.VAR_POSITIONAL,
        inspect.Parameter.VAR_KEYWORD,
    }
    positional = [p for p in new.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    matched = set()
    for place, before in enumerate(() if takes_any else old.values()):
        now = new.get(before.name)
        if before.kind in (before.VAR_POSITIONAL, before.VAR_KEYWORD):
            continue
        if before.kind == before.POSITIONAL_ONLY:
            now = positional[place] if place < len(positional) else None
        elif now is not None and now.kind == now.POSITIONAL_ONLY:
            return f"{before.name} can no longer be named"
        if now is None:
            return f"{before.name} is gone"
        if before.kind != before.KEYWORD_ONLY and positional[place : place + 1] != [now]:
            return f"{before.name} has moved"
        if before.default is not before.empty and now.default is now.empty:
            return f"{before.name} has lost its default"
        matched.add(now.name)
    required = [
        p.name
        for p in new.values()
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    missing = [name for name in required if name not in matched and name not in old]
    return f"{missing[0]} is new and has no default" if missing else None


def fault_in(line):
    named, _, fields = line.partition(" unpacks into ")
    path, bracket, arguments = named.partition("(")
    try:
        value = reduce(getattr, path.split(".")[1:], hop)
    except AttributeError:
        return "it is gone"
    if fields:
        return None if value._fields == tuple(fields.split()) else f"it has {value._fields}"
    return incompatibility(bracket + arguments, arguments_of(value)) if bracket else None


def test_every_released_name_takes_its_released_arguments():
    lines = RELEASED.read_text().splitlines()
    assert len(lines) > 1000
    faults = {line: fault for line in lines if (fault := fault_in(line))}
    # The second argument of a memory's `energy` has another name, but still takes `external`.
    assert {
        line: fault
        for line, fault in faults.items()
        if not ("Memory.energy(" in line and fault == "external has moved")
    } == {}


def test_a_memory_s_energy_still_takes_external_in_second_place():
    memory, state = hop.AssociativeMemory(2).store([1, 1]), [1.0, -1.0]
    assert memory.energy(state, [2.0, 0.0]) == memory.energy(state, external=[2.0, 0.0]) == -1.5


@pytest.mark.cpu
def test_poses_still_confine_a_pose():
    outside = Pose.of(torch.tensor([[-170.0, 3, 9, -1, 1], [10, 1, 0, 0, 0]]))
    for angle, nearest in ((20, [-20, 10]), ((90, 170), [170, 90])):
        found = hop.Poses(angle=angle).confined(outside, (8, 8)).element()
        expected = torch.tensor([[nearest[0], 1.4, 2, -1, 1], [nearest[1], 1, 0, 0, 0]])
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("present", "fault"),
    [
        ("(a, b=, c=, *, d=, e=)", None),
        ("(a, b=, d=)", None),
        ("(a, b=)", "d is gone"),
        ("(a, c=, b=, *, d=)", "b has moved"),
        ("(a, *, b=, d=)", "b has moved"),
        ("(a, /, b=, *, d=)", "a can no longer be named"),
        ("(a, b, *, d=)", "b has lost its default"),
        ("(a, b=, *, d=, e)", "e is new and has no default"),
    ],
)
def test_each_kind_of_break_is_seen(present, fault):
    assert incompatibility("(a, b=, *, d=)", present) == fault
