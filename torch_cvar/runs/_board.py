"""A run's TensorBoard log.

It is written in the caller's thread. `SummaryWriter`'s own would meet a full disk with a traceback.
"""

import io
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import summary

from torch_cvar._text import markdown_text
from torch_cvar.evaluation import number
from torch_cvar.runs._config import Config
from torch_cvar.runs._errors import RunError
from torch_cvar.runs._tags import evaluation_tags

HEADLINE = "Results"
# TensorBoard sorts capitals first, and opens its first two groups. Earlier releases logged sampled
# play under `Results`, where programs may look for it.
_FIRST_SCREEN = {"greedy": ["Greedy play"], "sampled": ["Play with sampled actions", HEADLINE]}
_BINS, _FLUSH_SECONDS = 50, 5


def _layout(config: Config) -> dict[str, Any]:
    """For the Custom Scalars tab. It colours lines by run, so each chart has one."""
    layout = {}
    for play in "greedy", "sampled":
        fresh = {
            title: ["Margin", list(evaluation_tags(play, key))]
            for title, key in (("CVaR", "cvar"), ("Mean", "mean"))
        }
        if config.eval_episodes * config.alpha < 10 and not config.weighs_evaluations:
            banded, fresh["CVaR"] = fresh["CVaR"], ["Multiline", [f"{fresh['CVaR'][1][0]}$"]]
            if config.eval_steps:  # It has an interval only while episodes are cheap enough.
                fresh["CVaR, where it has an interval"] = banded
        layout[f"{play.capitalize()} play on fresh episodes, with 95% intervals"] = fresh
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

    def __init__(self, directory: Path, config: Config, step: int) -> None:
        # TensorBoard reads files in the order of their names, which tell the time in whole seconds.
        stamps = (path.name.split(".")[3] for path in directory.glob("events.out.tfevents.*"))
        stamp = max([int(time.time()), *(int(text) + 1 for text in stamps if text.isdecimal())])
        self._path = directory / f"events.out.tfevents.{stamp}.{os.getpid()}"
        self._flushed_at = time.monotonic()
        with self._writing():
            self._records = RecordWriter(self._path.open("xb"))
        self._write(file_version="brain.Event:2")
        # Fresh runs purge too: TensorBoard takes the first marker that it meets for a mere start.
        self._write(step=step + 1, session_log=SessionLog(status=SessionLog.START))
        settings = {
            name: value if isinstance(value, int | float | str) else json.dumps(value)
            for name, value in asdict(config).items()
        }
        # Without the first part, which lists the columns, TensorBoard leads with those that differ.
        for part in summary.hparams(settings, {})[1:]:
            self._write(summary=part)
        self._write(summary=summary.custom_scalars(_layout(config)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(OSError):  # A flush has reported it, or another error is on its way.
            self._records.close()

    def add_scalars(self, scalars: dict[str, float], step: int, note: str = "") -> None:
        more = {"metadata": {"summary_description": note}} if note else {}
        with np.errstate(over="ignore"):
            values = [{"tag": k, "simple_value": np.float32(v)} | more for k, v in scalars.items()]
        self._write(step=step, summary={"value": values})

    def add_headline(self, play: str, figures: dict[str, float], step: int) -> None:
        """For the first screen, where greedy play comes before sampled play."""
        scalars = {f"{group}/{k}": v for group in _FIRST_SCREEN[play] for k, v in figures.items()}
        self.add_scalars(scalars, step, f"Of {play} play, on fresh episodes.")

    def add_histogram(self, tag: str, sample: Tensor, step: int, weights: Any = None) -> None:
        values = sample.detach().cpu().double().numpy()
        if not len(values):
            return
        low, high = values.min(), values.max()
        # Returns may differ by rounding alone, which leaves no room for bins.
        margin = 0 if high - low > 1e-9 * max(-low, high, 1e-290) else max(abs(low) * 1e-3, 1e-3)
        with np.errstate(all="ignore"), suppress(ValueError, IndexError):
            weights = np.ones(len(values)) if weights is None else weights
            limits = low - margin, high + margin
            counts, edges = np.histogram(values, _BINS, limits, weights=weights)
            moments = weights.sum(), weights @ values, weights @ np.square(values)
            bins = edges.tolist(), [0, *counts.tolist()]
            self._write(step=step, summary=summary.histogram_raw(tag, low, high, *moments, *bins))

    def add_figure(self, tag: str, figure: Any, step: int) -> None:
        figure.savefig(picture := io.BytesIO(), format="png")
        width, height = figure.canvas.get_width_height()
        image = {"width": width, "height": height, "encoded_image_string": picture.getvalue()}
        self._write(step=step, summary={"value": [{"tag": tag, "image": image}]})

    def add_table(self, tag: str, rows: list[dict[str, Any]], step: int) -> None:
        cells = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
        lines = (" | ".join(markdown_text(_cell(value)) for value in row) for row in cells)
        self._write(step=step, summary=summary.text(tag, "\n".join(lines)))

    def add_sentences(self, tag: str, sentences: list[str], step: int) -> None:
        """An indented line is a command to copy, and becomes a block of code."""
        lines = "\n".join(sentences).split("\n")
        blocks = (f"    {x.lstrip()}" if x.startswith(" ") else markdown_text(x) for x in lines)
        self._write(step=step, summary=summary.text(tag, "\n\n".join(blocks)))

    def flush(self) -> None:
        with self._writing():
            self._records.flush()
        self._flushed_at = time.monotonic()

    def _write(self, **parts: Any) -> None:
        with self._writing():
            self._records.write(Event(wall_time=time.time(), **parts).SerializeToString())
        if time.monotonic() - self._flushed_at > _FLUSH_SECONDS:
            self.flush()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot write {self._path}: {error}") from error
