"""The `torch-cvar` command. Each subcommand is a module with a `run(arguments)`.

Each imports what is slow to load only after it has read its flags, so that `--help` is quick.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torch_cvar import __version__
from torch_cvar._errors import EnvError, PolicyError
from torch_cvar.cli._messages import show_warnings_plainly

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
        return _fail(f"no command {command!r}. Choose from {', '.join(_COMMANDS)}", 2)
    try:
        with warnings.catch_warnings():
            show_warnings_plainly()
            import_module(f"torch_cvar.cli._{command}").run(rest)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        if not _output_is_closed():  # Then it is the pipe to an environment's process.
            raise
        return 141
    except Exception as error:
        if (status := _reported(error)) is None:
            raise
        return status
    return 0


def _reported(error: Exception) -> int | None:
    """Print one line, if the error is one that the user can fix."""
    from torch_cvar.runs import OptionError, RunError

    if isinstance(error, EnvError | PolicyError | OptionError | RunError):
        message = ". ".join([str(error), *getattr(error, "__notes__", ())])
        return _fail(message, 2 if isinstance(error, OptionError) else 1)
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        return _fail("out of memory: lower --episodes, --batch-steps, --num-envs or --hidden", 1)
    return None


def _output_is_closed() -> bool:
    """As by `head`. The rest of the output is then dropped, or Python would complain at exit."""
    try:
        print(flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return True
    return False


def _fail(message: str, status: int) -> int:
    print("torch-cvar: error:", *message.split(), file=sys.stderr)
    return status
