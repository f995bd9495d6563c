"""`torch-cvar train`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_cvar.cli._parsing import parse
from torch_cvar.runs import Config, MainOptions, OptionError, flag


@dataclass(frozen=True)
class _Launch:
    conditions: str | None = None
    """What reset() gets as options: "surge=Bernoulli(0.0005), demand=LogNormal(3, 0.5)"."""
    plain: bool = False
    """Turn off the importance sampling that --init-from would pass on."""
    threads: int | None = None
    """Threads for Tetris. None is all cores."""
    device: str = "cpu"
    """Where the policy lives."""
    run_dir: Path | None = None
    """None is a new folder in runs/."""
    resume: bool = False
    """Continue the run, with its stored options."""


@dataclass(frozen=True)
class _MainFlags(_Launch, MainOptions):  # type: ignore[misc]
    """Train a policy. The defaults shown are Tetris's. --help-all lists every option."""


@dataclass(frozen=True)
class _AllFlags(_Launch, Config):  # type: ignore[misc]
    """Train a policy. The defaults shown are Tetris's; docs/training.md has the others."""


def given_options(arguments: list[str], command: str = "train") -> dict[str, Any]:
    """Only the flags that were typed, since the others' defaults depend on them."""
    if "--help" in arguments or "-h" in arguments:
        parse(_MainFlags, command, ["--help"])
    flags = parse(_AllFlags, command, ["--help"] if "--help-all" in arguments else arguments)
    typed = {word.partition("=")[0].replace("_", "-") for word in arguments}
    options = {name: value for name, value in vars(flags).items() if flag(name) in typed}
    if options.pop("plain", False) and options.setdefault("importance_sampling", False):
        raise OptionError("give --plain or --importance-sampling, not both")
    return options


def run(arguments: list[str]) -> None:
    options = given_options(arguments)
    from torch_cvar.training import train

    train(**options)
