"""What the terminal shows of a run."""

import textwrap
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from numba.core import event
from rich.console import Console

from torch_cvar._text import shell_command
from torch_cvar.evaluation import (
    Evaluation,
    ProgressBar,
    conditions_table,
    evaluation_table,
    frontier_table,
)
from torch_cvar.runs._commands import path_word
from torch_cvar.runs._folder import FRONTIER
from torch_cvar.runs.training._progress import ProgressLine
from torch_cvar.runs.training._session import Session

_COMPILING = "Compiling. It takes up to a minute, and the result is kept for later runs."


def wrapped(sentences: list[str], width: int) -> str:
    """Paragraphs for a terminal. An indented line is a command to copy, so it stays whole."""
    lines = "\n".join(sentences).splitlines()
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(line if line.startswith(" ") else wrapper.fill(line) for line in lines)


class Display:
    """A progress bar in a terminal, and a line about every tenth of the run anywhere else."""

    def __init__(self, session: Session, directory: Path, quiet: bool) -> None:
        self._session, self._directory = session, directory
        self._line = ProgressLine(session.config)
        self._console = Console(quiet=quiet, highlight=False, emoji=False)
        self._bar, self._listening = ProgressBar(self._console), ExitStack()
        self._task = self._bar.tasks.add_task(self._line.text, total=1)

    def __enter__(self) -> Self:
        config = self._session.config
        self.say(
            f"{'Resuming' if self._session.iteration else 'Training'} in {self._directory}: "
            f"{config.env}, {config.objective}, {config.algorithm}, {config.policy} policy"
        )
        self._listening.enter_context(_when_compiling(lambda: self.say(_COMPILING)))
        self._listening.enter_context(self._bar)
        return self

    def __exit__(self, *error: object) -> None:
        self._listening.close()

    def say(self, message: str) -> None:
        self._console.print(message, markup=False, soft_wrap=True)

    def update(self, figures: dict[str, float]) -> None:
        logged = self._line.update(figures)
        self._bar.tasks.update(self._task, completed=self._line.done, description=self._line.text)
        if logged and not self._bar.live:
            self.say(logged)

    def finish(
        self, results: dict[str, Evaluation], frontier: dict[float, Evaluation], verdict: list[str]
    ) -> None:
        self._bar.tasks.update(self._task, completed=1)
        self._bar.stop()
        titles = {"greedy": "greedy", "best": "best, greedy", "sampled": "sampled"}
        shown = {title: results[key] for key, title in titles.items() if key in results}
        self._console.print(evaluation_table(shown))
        if self._session.config.conditions:
            self._console.print(conditions_table(results["greedy"], "greedy play"))
        if frontier:
            self._console.print(frontier_table(frontier))
            self.say(f"Wrote {self._directory / FRONTIER}. Choose a row with --for-alpha.")
        self.say(f"\n{wrapped(verdict, self._console.width)}")
        command = shell_command("tensorboard", "--logdir", path_word(self._directory))
        self.say(f"See the run with: {command}")


@contextmanager
def _when_compiling(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once, if a kernel turns out not to be cached."""
    pending = [announce]

    class Listener(event.Listener):
        def on_start(self, event: Any) -> None:
            with suppress(IndexError):  # Several threads may get here.
                pending.pop()()

        def on_end(self, event: Any) -> None: ...

    with event.install_listener("numba:compile", Listener()):
        yield
