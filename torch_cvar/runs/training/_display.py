"""What the terminal shows of a run."""

import math
import textwrap
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import event
from rich.console import Console

from torch_cvar._text import shell_command
from torch_cvar.environments import StepMeter
from torch_cvar.evaluation import (
    ProgressBar,
    conditions_table,
    cost_tables,
    difference_table,
    evaluation_table,
    frontier_table,
    parts_table,
    short_count,
    trade_off_table,
)
from torch_cvar.runs._commands import path_word
from torch_cvar.runs._config import Config
from torch_cvar.runs._folder import FRONTIER, TRADE_OFF
from torch_cvar.runs._split import split_text
from torch_cvar.runs.training._budget import plan_of
from torch_cvar.runs.training._closing import Closing
from torch_cvar.runs.training._outcome import baseline_name
from torch_cvar.runs.training._progress import Pace, ProgressLine, StepsLeft, share_done
from torch_cvar.runs.training._session import Session

_COMPILING = "Compiling. It takes up to a minute, and the result is kept for later runs."
_STOPPING = "Stopping after this iteration, to save it. Press Ctrl-C again to stop at once."
_POLL_SECONDS, _QUIET_SECONDS = 0.2, 4.0  # The second is the longest that a log stays silent.


def wrapped(sentences: list[str], width: int) -> str:
    """Paragraphs for a terminal. An indented line is a command to copy, so it stays whole."""
    lines = "\n".join(sentences).splitlines()
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(line if line.startswith(" ") else wrapper.fill(line) for line in lines)


class Display(ExitStack):
    """A progress bar in a terminal. Anywhere else, a line every tenth of the run or few seconds.

    A thread keeps it up to date, however long a step or an iteration takes.
    """

    def __init__(self, config: Config, ranks: int, *, quiet: bool, label: str = "") -> None:
        """With a `label`, as for one of several seeds, it shows only lines of progress."""
        super().__init__()
        self._console = Console(
            quiet=quiet, highlight=False, emoji=False, force_terminal=False if label else None
        )
        self._bar, self._line = ProgressBar(self._console, logs=False), ProgressLine(config)
        self._task = self._bar.tasks.add_task("", total=1)
        self._label, self._phase, self._training = label, "checking the environment", False
        self._ranks, self._fit = ranks, ""
        self._most_steps = config.max_env_steps or math.inf
        self._said_at, self._signalled, self._ended = time.monotonic(), False, threading.Event()
        meter = self.enter_context(StepMeter())
        self._pace = Pace(lambda: ranks * meter.steps)
        self.say(plan_of(config) if label else wrapped([plan_of(config)], self._console.width))
        self.enter_context(_when_compiling(self._compiling))
        self.enter_context(self._bar)
        self._thread = threading.Thread(target=self._keep_showing, daemon=True)
        if not quiet:
            self._thread.start()
        self.callback(self._stop_showing)

    def say(self, message: str) -> None:
        self._said_at = time.monotonic()
        self._console.print(
            f"{self._label}  {message}" if self._label else message, markup=False, soft_wrap=True
        )

    def begin(self, session: Session, directory: Path) -> None:
        config, self._directory = session.config, directory
        self._line.steps = session.env_steps
        self._line.done = share_done(config, session.iteration, session.env_steps)
        if not self._label:
            self.say(
                f"{'Resuming' if session.iteration else 'Training'} in {directory}: "
                f"{config.env}, {config.objective}, {config.algorithm}, {config.policy} policy"
            )
        if session.scenarios and session.split:
            self.say(split_text(session.scenarios, session.split))

    def phase(self, name: str, left: StepsLeft, *, evaluating: bool = False) -> None:
        """An iteration of training has no name. Training that has one is imitation."""
        self._line.steps = self._steps()
        self._pace.begin(left, evaluating=evaluating, imitating=bool(name) and not evaluating)
        self._phase, self._training = name, not evaluating

    def show_fit(self, share: float | None) -> None:
        """How much of the imitation's fitting is done, or None while it plays."""
        self._pace.pause(share is not None)
        self._fit = "" if share is None else f" (fitting, {share:.0%})"

    def rename_phase(self, name: str) -> None:
        self._phase = name

    def acknowledge_signal(self) -> None:
        self._signalled = True  # A signal handler must not print, as it may interrupt a print.

    def update(self, figures: dict[str, float], left: StepsLeft) -> None:
        self.phase("", left)
        if self._line.update(figures) and not self._bar.live:
            self._log()

    def finish(self, config: Config, closing: Closing, verdict: list[str]) -> None:
        self._stop_showing()
        self._bar.tasks.update(self._task, description=self._text(ended=True), completed=1)
        self._bar.stop()
        if self._label or self._console.quiet:
            return
        shown, name = {"result": closing.result}, baseline_name(config)
        pair = {}
        if closing.comparison:
            pair = {name: closing.comparison.baseline, "result": closing.comparison.candidate}
        if closing.training:
            seen = {
                row: closing.training["result" if row == "result" else "baseline"]
                for row in pair | shown
            }
            self._console.print(parts_table({"test": pair | shown, "training": seen}))
        else:
            self._console.print(evaluation_table(pair | shown))
        if pair:
            self._console.print(difference_table({k: [v] for k, v in pair.items()}, None))
        rows = {row: {"": result} for row, result in (pair | shown).items()}
        shared = len({each[""].episodes for each in rows.values()}) == 1
        for table in cost_tables(rows, compared=shared):
            self._console.print(table)
        if trade_off := closing.choice.trade_off:
            self._console.print(trade_off_table(trade_off, config.main_figure))
            self.say(f"Wrote {self._directory / TRADE_OFF}")
        if config.conditions:
            self._console.print(conditions_table(closing.result, "the result"))
        if closing.frontier:
            self._console.print(frontier_table(closing.frontier))
            self.say(f"Wrote {self._directory / FRONTIER}. Choose a row with --for-alpha.")
        self.say(f"\n{wrapped(verdict, self._console.width)}")
        command = shell_command("tensorboard", "--logdir", path_word(self._directory))
        self.say(f"See the run with: {command}")

    def _text(self, *, ended: bool = False) -> str:
        steps, doing = self._steps(), self._phase + self._fit
        if doing and not self._training:
            doing += f" ({short_count(self._pace.steps_in_phase)} steps)"
        middle = () if ended else (self._pace.time_left(), doing)
        figures = self._line.figures() if ended or not doing else ""
        return "  ".join(filter(None, [f"{short_count(steps)} steps", *middle, figures]))

    def _log(self) -> None:
        self.say(f"{self._done():4.0%}  {self._text()}")

    def _steps(self) -> float:
        if not self._training:
            return self._line.steps
        # The pace counts this rank's steps for every rank, but only the first one imitates.
        return self._line.steps + self._pace.steps_in_phase / (self._ranks if self._phase else 1)

    def _done(self) -> float:
        return min(max(self._line.done, self._steps() / self._most_steps), 1)

    def _compiling(self) -> None:
        self._pace.skip()
        self.say(_COMPILING)

    def _keep_showing(self) -> None:
        while not self._ended.wait(_POLL_SECONDS):
            self._acknowledge()
            if self._bar.live:
                self._bar.tasks.update(self._task, completed=self._done(), description=self._text())
            elif time.monotonic() - self._said_at >= _QUIET_SECONDS:
                self._log()

    def _acknowledge(self) -> None:
        if self._signalled:
            self._signalled = False
            self.say(_STOPPING)

    def _stop_showing(self) -> None:
        self._ended.set()
        if self._thread.is_alive():
            self._thread.join()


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
