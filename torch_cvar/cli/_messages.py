"""Warnings and errors as the commands print them."""

import os
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any

from torch_cvar._errors import EnvError, PolicyError
from torch_cvar._run_folders import skip_run_folders_in_imports


def warn(message: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _show_warnings_plainly() -> None:
    """Show the library's own warnings without a file and a line."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        from torch_cvar.risk import CVaRWarning

        if issubclass(category, CVaRWarning):
            warn(message)
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show  # type: ignore[assignment]


def exit_status_of(command: Callable[[], object]) -> int:
    """Run a command. An error that the user can fix is printed without its traceback."""
    skip_run_folders_in_imports()
    try:
        with warnings.catch_warnings():
            _show_warnings_plainly()
            command()
    except SystemExit as stop:
        if stop.code != 2:
            raise
        return 2  # tyro has said what is wrong with the flags.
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
    from torch_cvar._errors import OptionError
    from torch_cvar.runs import RunError

    if isinstance(error, EnvError | PolicyError | OptionError | RunError):
        message = ". ".join([str(error), *getattr(error, "__notes__", ())])
        return fail(message, 2 if isinstance(error, OptionError) else 1)
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        return fail("out of memory: lower --episodes, --batch-steps, --num-envs or --hidden", 1)
    return None


def _output_is_closed() -> bool:
    """As by `head`. The rest of the output is then dropped, or Python would complain at exit."""
    try:
        print(flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return True
    return False


def fail(message: str, status: int) -> int:
    print("torch-cvar: error:", re.sub(r"\s*\n\s*", " ", message), file=sys.stderr)
    return status
