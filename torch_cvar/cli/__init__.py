"""The `torch-cvar` command. Each subcommand is a module with a `run(arguments)`.

Each imports what is slow to load only after it has read its flags, so that `--help` is quick.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from torch_cvar import __version__
from torch_cvar._errors import EnvError, PolicyError

__all__ = ["main"]

_COMMANDS = {
    "train": "train a policy",
    "evaluate": "score a run or any policy on fresh episodes, and list its worst",
    "compare": "say which of several runs or other policies is safer",
    "watch": "show the worst episode, or replay any",
    "export": "write the policy as an ONNX or torch.export file",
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
    try:
        with warnings.catch_warnings():
            _show_advice_plainly()
            import_module(f"torch_cvar.cli._{command}").run(rest)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if (status := _reported(error)) is None:
            raise
        return status
    return 0


def _reported(error: Exception) -> int | None:
    """Print one line, if the error is no bug but a thing that the user can mend."""
    from torch_cvar.runs import OptionError, RunError

    if isinstance(error, EnvError | PolicyError | OptionError | RunError):
        message = ". ".join([str(error), *getattr(error, "__notes__", ())])
        return _fail(message, 2 if isinstance(error, OptionError) else 1)
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        return _fail("out of memory: lower --episodes, --batch-steps, --num-envs or --hidden", 1)
    return None


def _fail(message: str, status: int) -> int:
    print("torch-cvar: error:", *message.split(), file=sys.stderr)
    return status


def _show_advice_plainly() -> None:
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        from torch_cvar.risk import CVaRWarning

        if issubclass(category, CVaRWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show  # type: ignore[assignment]
