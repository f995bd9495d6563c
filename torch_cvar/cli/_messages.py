"""Warnings as the commands print them."""

import sys
import warnings
from typing import Any


def warn(message: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def show_warnings_plainly() -> None:
    """Show the library's own warnings without a file and a line."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        from torch_cvar.risk import CVaRWarning

        if issubclass(category, CVaRWarning):
            warn(message)
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show  # type: ignore[assignment]
