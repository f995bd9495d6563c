"""`torch-cvar reproduce`."""

from dataclasses import dataclass
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from torch_cvar._errors import OptionError
from torch_cvar.cli._parsing import parse


@dataclass(frozen=True)
class _Flags:
    """Run the paper's experiments, and check each of its claims. Run it again to resume."""

    run_dir: Path | None = None
    """Gets the runs, results.json and figure.png. None is reproduction/full, or /quick."""
    seeds: int | None = None
    """How many. None is 5, or 2 with --quick."""
    quick: bool = False
    """A tiny form that shows the command works. Its numbers mean nothing."""
    threads: int | None = None
    """None is all cores."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "reproduce", arguments)
    if flags.seeds is not None and flags.seeds < 1:
        raise OptionError(f"--seeds must be positive, got {flags.seeds}")
    from torch_cvar.reproduction import reproduce

    directory = flags.run_dir or Path("reproduction", "quick" if flags.quick else "full")
    claims = reproduce(
        directory, flags.seeds or (2 if flags.quick else 5), flags.quick, flags.threads
    )
    table = Table("claim", "measured", "holds", box=box.SIMPLE_HEAD, show_lines=True)
    for claim in claims:
        table.add_row(claim.claim, claim.measured, "yes" if claim.holds else "no")
    Console().print(table)
    print(f"Wrote {directory / 'results.json'} and {directory / 'figure.png'}")
