"""The one progress display, for training and for evaluations that last more than a moment."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

_FIRST_SECONDS, _LIVE_SECONDS, _LOGGED_SECONDS = 1.5, 0.25, 5.0
_current: "ContextVar[ProgressBar | None]" = ContextVar("progress_bar", default=None)


class ProgressBar:
    """A bar for each task in a terminal. Anywhere else, evaluations log a line every five seconds.

    While it is open, evaluations report to it.
    """

    def __init__(self, console: Console | None = None, *, logs: bool = True) -> None:
        """By default, it writes to standard error. Without `logs`, it logs no lines itself."""
        self.console = console or Console(stderr=True)
        self.live = self.console.is_terminal and not self.console.quiet
        columns = BarColumn(10), TaskProgressColumn(), TextColumn("{task.description}")
        self.tasks = Progress(
            *columns,
            console=self.console,
            disable=not self.live,
            refresh_per_second=4,
            redirect_stdout=console is not None,
        )
        self._logged_at = -_LOGGED_SECONDS if logs else math.inf

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        self.tasks.start()
        return self

    def __exit__(self, *error: object) -> None:
        _current.reset(self._token)
        self.stop()

    def stop(self) -> None:
        if self.tasks.live.is_started:
            self.tasks.live.transient = not self.tasks.task_ids
            self.tasks.stop()

    def log(self, text: str) -> None:
        due = time.monotonic() - self._logged_at >= _LOGGED_SECONDS
        if due and not (self.live or self.console.quiet):
            self._logged_at = time.monotonic()
            print(text, file=sys.stderr, flush=True)


def hidden_progress() -> ProgressBar:
    return ProgressBar(Console(quiet=True))


@contextmanager
def evaluation_progress(episodes: int) -> Iterator[Callable[[int], None]]:
    """Gives the function to call with the number of episodes that have ended.

    Where no `ProgressBar` is open, it shows only in a terminal.
    """
    started = time.monotonic()
    bar, task, due = _current.get(), None, started + _FIRST_SECONDS

    def report(ended: int) -> None:
        nonlocal bar, task, due
        if (now := time.monotonic()) < due:
            return
        due = now + _LIVE_SECONDS
        if bar is None:
            console = Console(stderr=True)
            bar = cleanup.enter_context(
                ProgressBar(console) if console.is_terminal else hidden_progress()
            )
        if task is None:
            cleanup.callback(bar.tasks.remove_task, task := bar.tasks.add_task("", total=episodes))
        left = f", {(now - started) * max(episodes / ended - 1, 0):.0f} s left" if ended else ""
        text = f"evaluating: {ended:,} of {episodes:,} episodes{left}"
        bar.tasks.update(task, completed=ended, description=text)
        bar.log(text)

    with ExitStack() as cleanup:
        yield report
