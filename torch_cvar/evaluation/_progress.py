"""Showing how far an evaluation has got, once it has lasted more than a moment."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Show = Callable[[str], None]  # It gets a line of text, and an empty one at the end.

_FIRST_SECONDS, _LIVE_SECONDS, _LOGGED_SECONDS = 1.5, 0.25, 10.0

_chosen: ContextVar[Show | None] = ContextVar("show", default=None)


@contextmanager
def showing_progress(show: Show) -> Iterator[None]:
    """Where the block's evaluations report. By default, that is a terminal's standard error."""
    token = _chosen.set(show)
    try:
        yield
    finally:
        _chosen.reset(token)


class OnStandardError:
    """One line that is rewritten in a terminal, and anywhere else a line every ten seconds."""

    def __init__(self) -> None:
        self._logged_at = -_LOGGED_SECONDS

    def __call__(self, text: str) -> None:
        if sys.stderr.isatty():
            print(f"\r{text:70}\r", end="", file=sys.stderr, flush=True)
        elif text and time.monotonic() - self._logged_at >= _LOGGED_SECONDS:
            self._logged_at = time.monotonic()
            print(text, file=sys.stderr, flush=True)


@contextmanager
def evaluation_progress(episodes: int) -> Iterator[Callable[[int], None] | None]:
    """Gives the function to call with the number of episodes that have ended."""
    interactive = sys.stderr is not None and sys.stderr.isatty()
    show = _chosen.get() or (OnStandardError() if interactive else None)
    started = time.monotonic()
    first = due = started + _FIRST_SECONDS

    def report(ended: int) -> None:
        nonlocal due
        if show and (now := time.monotonic()) >= due:
            due = now + _LIVE_SECONDS
            left = f", {(now - started) * max(episodes / ended - 1, 0):.0f} s left" if ended else ""
            show(f"evaluating: {ended:,} of {episodes:,} episodes{left}")

    try:
        yield report if show else None
    finally:
        if show and due > first:
            show("")
