"""A run's TensorBoard log."""

import json
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter, summary

from torch_cvar._costs import Cost
from torch_cvar._text import markdown_text
from torch_cvar.environments import described_scenarios, scenario_values
from torch_cvar.evaluation import Evaluation, figure_name, number
from torch_cvar.runs._config import Config
from torch_cvar.runs._errors import RunError
from torch_cvar.runs._tags import cost_tags, evaluation_tags

HEADLINE = "Results"
BASELINE_LOG = "baseline"  # The folder of the line for the rule or the run of `init_from`.
LIMIT_LOG = "limit"  # The folder of the lines for the limits on costs.
PART_LOGS = "validation", "training"  # Those of the curves on these scenarios.
# TensorBoard sorts capitals first, and opens its first two groups.
_FIRST_SCREEN = {"greedy": "Greedy play", "sampled": "Play with sampled actions"}
_BINS, _FLUSH_SECONDS = 50, 5


def _layout(config: Config) -> dict[str, Any]:
    """For the Custom Scalars tab. It colours lines by run, so each chart has one."""
    layout = {}
    for play in "greedy", "sampled":
        fresh = {
            title: ["Margin", list(evaluation_tags(play, key))]
            for title, key in (("CVaR", "cvar"), ("Mean", "mean"))
        }
        if (config.eval_episodes or 0) * config.alpha < 10 and not config.weighs_evaluations:
            banded, fresh["CVaR"] = fresh["CVaR"], ["Multiline", [f"{fresh['CVaR'][1][0]}$"]]
            if config.eval_steps or not config.eval_episodes:  # Cheap episodes may give one.
                fresh["CVaR, where it has an interval"] = banded
        for name in dict.fromkeys([*(config.limits or ()), *config.costs]):
            fresh[f"The cost {name}"] = ["Multiline", [f"{re.escape(cost_tags(play, name)[0])}$"]]
        episodes = "validation scenarios" if config.scenarios else "fresh episodes"
        layout[f"{play.capitalize()} play on {episodes}, with 95% intervals"] = fresh
    figures = ("CVaR", "cvar"), ("Mean", "mean"), ("Tail size", "tail_size")
    training = {title: ["Multiline", [f"batch/{key}$"]] for title, key in figures}
    return layout | {"Training episodes": training}


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {_cell(each)}" for name, each in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_cell, value))}]"
    return number(value) if isinstance(value, float) else str(value)


class Board:
    """A log that hides whatever an earlier process logged after `step`."""

    _writer: Any

    def __init__(self, directory: Path, config: Config | None, step: int) -> None:
        """Without a configuration, it is for curves alone."""
        # TensorBoard reads files in the order of their names, which tell the time in whole seconds.
        if any(directory.glob(f"events.out.tfevents.{int(time.time())}.*")):
            time.sleep(1 - time.time() % 1)
        self._directory = directory
        with self._writing():
            # Fresh runs purge too, as TensorBoard takes its first such marker for a mere start.
            self._writer = SummaryWriter(
                str(directory), purge_step=step + 1, flush_secs=_FLUSH_SECONDS
            )
        if config is None:
            return
        settings = {
            name: value if isinstance(value, int | float | str) else json.dumps(value)
            for name, value in asdict(config).items()
        }
        if config.scenarios:
            settings["scenarios"] = described_scenarios(scenario_values(config.scenarios))
        # `add_hparams` would open a second file, and fix the order of the columns. Without the
        # first part, TensorBoard leads with those that differ between runs.
        for part in summary.hparams(settings, {})[1:]:
            self._writer.file_writer.add_summary(part)
        self._writer.add_custom_scalars(_layout(config))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(OSError):  # A flush has reported it, or another error is on its way.
            self._writer.close()

    def add_scalars(self, scalars: dict[str, float], step: int) -> None:
        """As one event. With one for each, the writer's thread would slow training down."""
        together = summary.Summary()
        for tag, value in scalars.items():
            together.MergeFrom(summary.scalar(tag, value))
        with self._writing():
            self._writer.file_writer.add_summary(together, step)

    def add_headline(self, play: str, result: Evaluation, step: int) -> None:
        """For the first screen, where greedy play comes before sampled play."""
        figures = {f"CVaR at alpha = {result.alpha:g}": result.cvar, "mean": result.mean}
        figures |= {figure_name(name, x.alpha): x.cvar for name, x in result.costs.items()}
        self.add_scalars({f"{_FIRST_SCREEN[play]}/{k}": v for k, v in figures.items()}, step)

    def add_line(self, result: Evaluation, step: int) -> None:
        """A point of a level line, in each chart of the mean or the CVaR on fresh episodes."""
        for play in _FIRST_SCREEN:
            self.add_headline(play, result, step)
            tags = {evaluation_tags(play, key)[0]: getattr(result, key) for key in ("mean", "cvar")}
            tags |= {cost_tags(play, name)[0]: each.cvar for name, each in result.costs.items()}
            self.add_scalars(tags, step)

    def add_limits(self, limits: list[Cost], step: int) -> None:
        """A point of a level line, in each chart of a cost that has a limit."""
        for (play, group), (name, limit, alpha) in product(_FIRST_SCREEN.items(), limits):
            tags = f"{group}/{figure_name(name, alpha or 1)}", cost_tags(play, name)[0]
            self.add_scalars(dict.fromkeys(tags, limit or 0.0), step)

    def add_histogram(self, tag: str, sample: Tensor, step: int, weights: Any = None) -> None:
        values = sample.detach().cpu().double().numpy()
        if not len(values):
            return
        low, high = values.min(), values.max()
        # Returns may differ by rounding alone, which leaves no room for bins.
        margin = 0 if high - low > 1e-9 * max(-low, high, 1e-290) else max(abs(low) * 1e-3, 1e-3)
        with self._writing(), np.errstate(all="ignore"), suppress(ValueError, IndexError):
            weights = np.ones(len(values)) if weights is None else weights
            limits = low - margin, high + margin
            counts, edges = np.histogram(values, _BINS, limits, weights=weights)
            moments = weights.sum(), weights @ values, weights @ np.square(values)
            bins = edges.tolist(), [0, *counts.tolist()]
            self._writer.add_histogram_raw(tag, low, high, *moments, *bins, step)

    def add_figure(self, tag: str, figure: Any, step: int) -> None:
        with self._writing():
            self._writer.add_figure(tag, figure, step, close=False)

    def add_table(self, tag: str, rows: list[dict[str, Any]], step: int) -> None:
        cells = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
        lines = (" | ".join(markdown_text(_cell(value)) for value in row) for row in cells)
        with self._writing():
            self._writer.add_text(tag, "\n".join(lines), step)

    def add_sentences(self, tag: str, sentences: list[str], step: int) -> None:
        """An indented line is a command to copy, and becomes a block of code."""
        lines = "\n".join(sentences).split("\n")
        blocks = (f"    {x.lstrip()}" if x.startswith(" ") else markdown_text(x) for x in lines)
        with self._writing():
            self._writer.add_text(tag, "\n\n".join(blocks), step)

    def flush(self) -> None:
        with self._writing():
            self._writer.flush()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write the TensorBoard log in {self._directory}: {error}"
            ) from error
