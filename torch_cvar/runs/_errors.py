"""The errors that the command line prints as one line."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class RunError(Exception):
    """A run folder cannot be made, read or continued."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Even `Path.exists` raises in a folder that may not be read."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot read {path}: {error.strerror}") from error
