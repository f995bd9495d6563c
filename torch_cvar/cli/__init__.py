"""The `torch-cvar` command. Each subcommand is a module with a `run(arguments)`.

Each imports what is slow to load only after it has read its flags, so that `--help` is quick.
"""

import sys
from collections.abc import Sequence
from importlib import import_module

from torch_cvar import __version__
from torch_cvar.cli._messages import exit_status_of, fail

__all__ = ["main"]

_COMMANDS = {
    "train": "train a policy",
    "evaluate": "score a run or any policy on fresh episodes, and list its worst",
    "compare": "say which of several runs or other policies is safer",
    "watch": "show the worst episode, or replay any",
    "export": "write the policy as an ONNX or torch.export file",
    "options": "print a run's options as a file for train --config",
    "sweep": "train over several risk levels, and plot the mean against the CVaR",
    "reproduce": "run the paper's experiments",
}
_USAGE = "usage: torch-cvar COMMAND [--help]\n\n" + "\n".join(
    f"  {name:10} {purpose}" for name, purpose in _COMMANDS.items()
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
        return 0
    if command not in _COMMANDS:
        return fail(f"no command {command!r}. Choose from {', '.join(_COMMANDS)}", 2)
    return exit_status_of(lambda: import_module(f"torch_cvar.cli._{command}").run(rest))
