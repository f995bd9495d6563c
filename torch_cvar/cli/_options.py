"""`torch-cvar options`."""

import sys
from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from torch_cvar.cli._option_files import as_toml
from torch_cvar.cli._parsing import parse


@dataclass(frozen=True)
class _Flags:
    """Print a run's options as TOML, which `train --config` takes."""

    run_dir: Positional[Path]
    """The run's folder, or a folder of seeds."""


def run(arguments: list[str]) -> None:
    directory = parse(_Flags, "options", arguments).run_dir
    from torch_cvar.runs import CUSTOM, read_config, seed_folders
    from torch_cvar.runs.training import RULE_FROM_PYTHON, given_again

    seeds = seed_folders(directory)
    options = given_again(read_config(next(iter(seeds.values()), directory)))
    if seeds:
        del options["seed"]
        options["seeds"] = list(seeds)
    if hasattr(sys.stdout, "reconfigure"):  # TOML is UTF-8, whatever the system's code page.
        sys.stdout.reconfigure(encoding="utf-8")
    for name in "env", "policy", "init_from":
        if options.get(name) == (RULE_FROM_PYTHON if name == "init_from" else CUSTOM):
            print(f"# Its {name} was passed from Python, so a file cannot name it.")
    print(as_toml(options), end="")
