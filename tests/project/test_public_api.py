"""Programs are written against these names, so a line of public_api.txt may never change or go."""

import ast
import re
import runpy
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import pytest

from runs import ROOT
from torch_cvar.cli import _COMMANDS

REFERENCE = runpy.run_path(str(ROOT / "docs" / "make_api.py"))


def public_interface():
    for module in REFERENCE["MODULES"]:
        for name, signature, _ in REFERENCE["entries"](module):
            yield f"{module}.{name}{signature}"
    for command in _COMMANDS:
        module = import_module(f"torch_cvar.cli._{command}")
        for flag in fields(module._AllFlags if command == "train" else module._Flags):
            yield f"torch-cvar {command} {flag.name}"
    yield from (name for name in gym.registry if name.startswith("CVaR/"))


def parameters(line):
    """A signature's positional parameters, and its others."""
    node = ast.parse(f"def f({line.partition('(')[2] or ')'}: ...").body[0].args
    positional, _, rest = f"{ast.unparse(node)}, *, ".partition("*")
    return split(positional), set(split("*" + rest)) - {"*"}


def split(text):
    return [part.strip() for part in re.split(r",(?![^(]*\))", text) if part.strip()]


def still_serves(now, then):
    """Whether it only adds parameters, with defaults and after the old ones."""
    (positional, others), (old_positional, old_others) = parameters(now), parameters(then)
    added = [*positional[len(old_positional) :], *(others - old_others)]
    kept = positional[: len(old_positional)] == old_positional and old_others <= others
    return kept and all("=" in parameter for parameter in added)


@pytest.mark.parametrize(
    ("now", "serves"),
    [
        ("f(a, b=(1, 2), c=0, *, d=1, e=2)", True),
        ("f(a, c=0, b=(1, 2), *, d=1)", False),
        ("f(a, b=(1, 2), *, d=2)", False),
        ("f(a, b=(1, 2), *, d=1, e)", False),
    ],
)
def test_what_counts_as_a_break(now, serves):
    assert still_serves(now, "f(a, b=(1, 2), *, d=1)") == serves


def test_the_interface_is_pinned_and_serves_every_earlier_pin():
    pinned = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    current = {line.partition("(")[0]: line for line in public_interface()}
    assert not set(current.values()) - set(pinned), "add these to public_api.txt"
    assert not [line for line in pinned if not still_serves(current[line.partition("(")[0]], line)]


def test_the_reference_is_current():
    assert (ROOT / "docs" / "api.md").read_text() == REFERENCE["page"](), "run docs/make_api.py"
