"""Programs are written against these names, so a line of public_api.txt may never change or go."""

import runpy
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import gymnasium as gym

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


def test_the_interface_is_the_pinned_one():
    pinned = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert set(public_interface()) == set(pinned)


def test_the_reference_is_current():
    assert (ROOT / "docs" / "api.md").read_text() == REFERENCE["page"](), "run docs/make_api.py"
