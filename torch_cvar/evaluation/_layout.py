"""Figures with their intervals as text, and tables of them that fit the terminal."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderableType
from rich.table import Table
from rich.text import Text

from torch_cvar.evaluation._intervals import Interval

_ROUNDING = 1e-11  # Of its ends. A narrower interval holds only rounding errors.
_MOST_DIGITS = 15  # That a double holds.
_GAP = 2  # Between two columns.
_LEAST_WRAPPED = 14  # A column of text wraps before the figures do, down to this width.


def number(value: float, digits: int = 6) -> str:
    """To this many significant digits, or more where that would round a whole number."""
    whole_digits = len(f"{abs(value):.0f}")
    if whole_digits > _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}"
    # With six digits or more, the figure is meant to be exact, so it keeps some decimals too.
    return f"{value:z.{min(max(digits, whole_digits + 2 * (digits >= 6)), _MOST_DIGITS)}g}"


def rounded(value: float, interval: Interval) -> str:
    """To the place of the second digit of the interval's width, or else to three digits."""
    if interval is None:
        return number(value, 3)
    if not 0 < (width := interval[1] - interval[0]) < math.inf:
        return number(value)
    size = max(abs(interval[0]), abs(interval[1]))
    magnitude = math.floor(math.log10(size))
    if width < _ROUNDING * size:
        return number(value)
    place = math.floor(math.log10(width)) - 1
    value = round(value, -place)
    if -5 < magnitude < 12:
        return f"{value:z.{max(-place, 0)}f}"
    own = math.floor(math.log10(abs(value))) if value else place
    return f"{value:z.{max(own - place, 0)}e}" if value else "0"


def contrasted(value: float, interval: Interval) -> str:
    """For a figure beside another of the same episodes, whose difference is known more closely."""
    return max(number(value, 3), rounded(value, interval), key=len)


def short_count(count: float) -> str:
    """To three digits, as in 950, 12.5k and 3M."""
    count = float(f"{count:.3g}")
    for size, letter in (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if abs(count) >= size:
            return f"{count / size:.3g}{letter}"
    return f"{count:g}"


class Estimate(NamedTuple):
    value: float
    interval: Interval

    def parts(self) -> list[str]:
        """The value, and its interval unless there is none or it has no width."""
        value, *ends = (rounded(x, self.interval) for x in (self.value, *(self.interval or ())))
        return [value, f"({', '.join(ends)})"] if len(set(ends)) > 1 else [value]


def with_interval(value: float, interval: Interval) -> str:
    return " ".join(Estimate(value, interval).parts())


Cell = str | Estimate


@dataclass(frozen=True)
class FittedTable:
    """A table in which no number or interval is ever broken across lines.

    Where its rows are too wide, each interval goes under its value. If that is still too wide, each
    cell gets a line of its own.
    """

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    whole_names: bool = False  # Whether the first column must stay whole too, as an id must.

    def __rich_console__(self, _: Console, options: ConsoleOptions) -> Iterator[RenderableType]:
        yield Text(f"\n{self.title}")
        for separator in " ", "\n":
            rows = [[_text(cell, separator) for cell in row] for row in self.rows]
            names, *others = (max(map(_width, c)) for c in zip(self.headings, *rows, strict=True))
            room = options.max_width - sum(others) - _GAP * len(others)
            if room >= (names if self.whole_names else min(names, _LEAST_WRAPPED)):
                yield self._table(rows, min(names, room))
                return
        for name, *cells in self.rows:
            yield Text(f"{self.headings[0]} {name}".strip())
            for heading, cell in zip(self.headings[1:], cells, strict=True):
                if cell:
                    yield Text(f"  {heading} {_text(cell, ' ')}")

    def _table(self, rows: list[list[str]], first_width: int) -> Table:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        table.add_column(Text(self.headings[0]), overflow="fold", max_width=first_width)
        for heading in self.headings[1:]:
            table.add_column(Text(heading), justify="right", no_wrap=True)
        for row in rows:
            table.add_row(*map(Text, row))
        return table


def _text(cell: Cell, separator: str) -> str:
    return cell if isinstance(cell, str) else separator.join(cell.parts())


def _width(text: str) -> int:
    return max(map(cell_len, text.split("\n")))
