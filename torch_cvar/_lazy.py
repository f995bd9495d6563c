"""Importing a package's names on first use, so that `--help` need not load torch."""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def on_demand(package: str, homes: Mapping[str, Sequence[str]]) -> Callable[[str], Any]:
    """A module's `__getattr__`, given the names that each of its submodules holds."""

    def find(name: str) -> Any:
        for home, names in homes.items():
            if name == home or name in names:
                module = import_module(f"{package}.{home}")
                setattr(
                    sys.modules[package], name, module if name == home else getattr(module, name)
                )
                return getattr(sys.modules[package], name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
