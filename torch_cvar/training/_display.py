"""What the terminal shows of a run."""

import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from cvar_envs.tetris import when_compiling
from torch_cvar.evaluation import (
    Evaluation,
    OnStandardError,
    conditions_table,
    evaluation_table,
    frontier_table,
    showing_progress,
)
from torch_cvar.runs import FRONTIER
from torch_cvar.training._advice import if_still_improving, if_the_best_is_better, verdict_on_bound
from torch_cvar.training._session import Session

_COMPILING = "Compiling. It takes up to a minute, and the result is kept for later runs."


class Display:
    """A progress bar in a terminal, and a line every tenth of the run anywhere else."""

    def __init__(self, session: Session, directory: Path, quiet: bool) -> None:
        self._session, self._directory, self._tenths = session, directory, 0
        self._console = Console(quiet=quiet, highlight=False, emoji=False)
        columns = (
            BarColumn(20),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}"),
        )
        live = self._console.is_terminal and not quiet
        self._bar = Progress(
            *columns, console=self._console, disable=not live, refresh_per_second=4
        )
        self._listening = ExitStack()
        self._text = "starting"
        self._task = self._bar.add_task(self._text, total=1)

    def __enter__(self) -> Self:
        config = self._session.config
        self.say(
            f"{'Resuming' if self._session.iteration else 'Training'} in {self._directory}: "
            f"{config.env}, {config.objective}, {config.algorithm}, {config.policy} policy"
        )
        self._listening.enter_context(when_compiling(lambda: self.say(_COMPILING)))
        show = (
            self._show_evaluation
            if self._console.quiet or not self._bar.disable
            else OnStandardError()
        )
        self._listening.enter_context(showing_progress(show))
        self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._listening.close()
        self._stop()

    def say(self, message: str) -> None:
        self._console.print(message, markup=False, soft_wrap=True)

    def update(self) -> None:
        session, config = self._session, self._session.config
        done = session.progress
        if config.iterations is not None:
            done = max(done, session.iteration / (session.lead_in + config.iterations))
        mean, cvar = (session.history.last(f"batch/{name}") for name in ("mean", "cvar"))
        stage = "warm start" if session.iteration <= config.warm_start else "iteration"
        figures = "no episode has ended" if mean is None else f"mean {mean:.4g}  CVaR {cvar:.4g}"
        self._text = text = f"{stage} {session.iteration}  {figures}"
        self._bar.update(self._task, completed=done, description=text)
        if self._bar.disable and int(10 * done) > self._tenths:
            self._tenths = int(10 * done)
            self.say(f"{done:4.0%}  {text}")

    def finish(self, results: dict[str, Evaluation], frontier: dict[float, Evaluation]) -> None:
        self._bar.update(self._task, completed=1)
        self._stop()
        titles = {"best": "best, greedy"}
        self._console.print(evaluation_table({titles.get(k, k): v for k, v in results.items()}))
        if self._session.config.conditions:
            self._console.print(conditions_table(results["greedy"], "greedy play"))
        if frontier:
            self._console.print(frontier_table(frontier))
            self.say(f"Wrote {self._directory / FRONTIER}. Choose a row with --for-alpha.")
        if advice := if_the_best_is_better(self._session, results):
            self.say(advice)
        if (bound := self._session.config.bound) is not None:
            self.say(verdict_on_bound(bound, results["sampled"]))
        if advice := if_still_improving(self._session, self._directory):
            self.say(advice)
        self.say(f"See the run with: tensorboard --logdir {shlex.quote(str(self._directory))}")

    def _show_evaluation(self, text: str) -> None:
        self._bar.update(self._task, description=text or self._text)

    def _stop(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()
