"""The `torch-cvar` command. Each subcommand is a module with a `run(arguments)`."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from torch_cvar import CVaRWarning, __version__

__all__ = ["main"]

_COMMANDS = {
    "train": "train a policy",
    "evaluate": "score a run on fresh episodes",
    "compare": "plot and tabulate several runs",
    "watch": "write a GIF of a typical episode beside one from the tail",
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
        return _fail(f"no command {command!r}. Choose from {', '.join(_COMMANDS)}", 2)
    # Too slow to load for --help.
    from torch_cvar.interface import EnvError
    from torch_cvar.runs import OptionError, RunError

    try:
        with warnings.catch_warnings():
            _show_advice_plainly()
            import_module(f"torch_cvar.cli._{command}").run(rest)
    except (EnvError, OptionError, RunError) as error:
        message = ". ".join([str(error), *getattr(error, "__notes__", ())])
        return _fail(message, 2 if isinstance(error, OptionError) else 1)
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or "can't allocate memory" in str(error)):
            raise
        return _fail("out of memory: lower --episodes, --batch-steps, --num-envs or --hidden", 1)
    except KeyboardInterrupt:
        return 130
    return 0


def _fail(message: str, status: int) -> int:
    print("torch-cvar: error:", *message.split(), file=sys.stderr)
    return status


def _show_advice_plainly() -> None:
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, CVaRWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show  # type: ignore[assignment]
