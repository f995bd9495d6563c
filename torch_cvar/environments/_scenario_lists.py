"""Scenarios as users give them, and as the plain data that a run stores.

That data has their `kind` and their `values`. Where the user gave the three parts, it has their
`sizes` too.
"""

import csv
import os
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from datetime import date, datetime, time
from importlib import import_module
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torch_cvar._errors import OptionError
from torch_cvar._text import read_text

PARTS = "training", "validation", "test"
MOST_SCENARIOS = 1_000_000
_RANGE = re.compile(r"(-?[0-9]+):(-?[0-9]+)(?::([1-9][0-9]*))?")
_NUMBER = re.compile(r"[+-]?(?:0|[1-9][0-9]*|(?=\.[0-9]))(?:\.[0-9]*)?(?:[eE][+-]?[0-9]+)?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
# Other ways to write a date at the start of a text, and what their three parts may mean.
_OTHER_DATE = re.compile(r"([0-9]{1,4})[-./ ]([0-9]{1,2}|[A-Za-z]{3})[-./ ]([0-9]{1,4})(?![0-9])")
_READINGS = "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %m %y", "%m %d %y", "%d %b %y"
_DATE_READERS: dict[str, Any] = {
    "date": date.fromisoformat,
    "datetime": datetime.fromisoformat,
    "datetime64": np.datetime64,
    "Timestamp": lambda text: import_module("pandas").Timestamp(text),
}


def declared_scenarios(given: Any, like: str | None = None) -> dict[str, Any] | None:
    """As plain data. A file's lines become scenarios of the kind `like`, if that is given."""
    if given is None or (isinstance(given, str) and not given.strip()):
        return None
    if isinstance(given, Mapping) and "kind" in given:
        _check_order(scenario_values(given))
        return dict(given)
    parts = [_listed(part, like) for part in _parts_of(given)]
    values = [value for part in parts for value in part]
    _check_count(len(values))
    kinds = {_kind_of(value) for value in values}
    if len(kinds) > 1:
        raise OptionError(f"the scenarios must be of one kind, got {' and '.join(sorted(kinds))}")
    _check_order(values)
    sizes = {"sizes": [len(part) for part in parts]} if parts[1:] else {}
    if (kind := kinds.pop()) in _DATE_READERS:
        values = [str(x) if kind == "datetime64" else x.isoformat() for x in values]
    elif all(type(value) is int for value in values):
        even = range(values[0], values[-1] + 1, values[1] - values[0] if values[1:] else 1)
        if values == list(islice(even, len(values) + 1)):
            kind, values = "range", [even.start, even.stop, even.step]
    return {"kind": kind, "values": values} | sizes


def scenario_values(declared: Mapping[str, Any]) -> Sequence[Any]:
    """As `reset` gets them."""
    try:
        kind, values = declared["kind"], declared["values"]
        if kind == "range":
            values = range(*values)
        _check_count(len(values))
        if sum(declared.get("sizes", [len(values)])) != len(values):
            raise ValueError("the parts' sizes do not add up")
        return (
            values if kind in ("range", "number", "text") else [*map(_DATE_READERS[kind], values)]
        )
    except (ImportError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise OptionError(f"cannot read the stored scenarios: {error}") from error


def scenario_text(value: Any) -> str:
    """A date at midnight is written without its time."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return str(value)


def plain_scenario(value: Any) -> Any:
    """For JSON, where a date is text."""
    return value if isinstance(value, int | float | str) else scenario_text(value)


def described_scenarios(values: Sequence[Any]) -> str:
    ends = " to ".join(dict.fromkeys(scenario_text(values[end]) for end in (0, -1)))
    return f"{ends} ({len(values):,} scenario{'s' * (len(values) > 1)})"


def times_of(values: Sequence[Any]) -> Sequence[Any] | None:
    """Values that can be ordered and subtracted. Text has none, unless it is ISO dates."""
    if not isinstance(values[0], str):
        return values
    with suppress(ValueError):
        if all(map(_DATE.match, values)):
            return [*map(datetime.fromisoformat, values)]
    return None


def _parts_of(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        named = {"training" if name == "train" else name: part for name, part in given.items()}
        if named.keys() != set(PARTS):
            raise OptionError(
                f"a dict of scenarios must have the keys {', '.join(PARTS)}. To use a dict's own "
                "keys as the scenarios, pass a list of them"
            )
        return [named[name] for name in PARTS]
    nested = isinstance(given, list | tuple) and given and _is_listing(given[0])
    if nested and len(given) != len(PARTS):
        raise OptionError(
            "a scenario must be a number, a string or a date. Or give three lists of them: for "
            "training, validation and the test"
        )
    return list(given) if nested else [given]


def _is_listing(value: Any) -> bool:
    return (
        isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def _listed(given: Any, like: str | None) -> list[Any]:
    if isinstance(given, str) and (ends := _RANGE.fullmatch(given.strip())):
        given = range(*(int(end) for end in ends.groups() if end))
    if isinstance(given, str | os.PathLike):
        values = _read(Path(os.path.expanduser(given)), like)
    elif not _is_listing(given) or isinstance(given, Set) or getattr(given, "ndim", 1) != 1:
        raise OptionError(
            "scenarios must be a sequence in time order, such as range(5000) or a list of dates, "
            f"got a {type(given).__name__}"
        )
    else:
        values = [*map(_unwrapped, islice(given, MOST_SCENARIOS + 1))]
    _check_count(len(values))
    return values


def _unwrapped(value: Any) -> Any:
    """NumPy's and torch's numbers become Python's."""
    is_scalar = getattr(value, "ndim", None) == 0 and not isinstance(value, np.datetime64)
    return value.item() if is_scalar else value


def _kind_of(value: Any) -> str:
    kind = {int: "number", float: "number", str: "text"}.get(type(value), type(value).__name__)
    if kind not in ("number", "text", *_DATE_READERS) or value != value:  # NaN and NaT.
        raise OptionError(f"a scenario must be a number, a string or a date, got {value!r:.100}")
    return kind


def _check_count(count: int) -> None:
    if not count:
        raise OptionError("a list of scenarios is empty")
    if count > MOST_SCENARIOS:
        raise OptionError(f"there may be at most {MOST_SCENARIOS:,} scenarios")


def _check_order(values: Sequence[Any]) -> None:
    seen = set()
    for value in values:
        if value in seen:
            raise OptionError(f"the scenario {scenario_text(value)} is listed twice")
        seen.add(value)
    if isinstance(values[0], str) and not times_of(values):
        _check_other_dates(values)
    for place, (earlier, later) in enumerate(pairwise(times_of(values) or ())):
        try:
            in_order = earlier < later
        except TypeError:
            raise OptionError("some scenarios have a time zone, and others have none") from None
        if not in_order:
            raise _out_of_order(*values[place : place + 2])


def _check_other_dates(texts: Sequence[str]) -> None:
    """Dates such as 01/02/2024 must be in order by some reading of them."""
    found, refusal = [*map(_OTHER_DATE.match, texts)], None
    for reading in _READINGS * all(found):
        with suppress(ValueError):
            days = [datetime.strptime(" ".join(x.groups()), reading) for x in found if x]
            if (at := next((i for i, (a, b) in enumerate(pairwise(days)) if a > b), None)) is None:
                return
            refusal = _out_of_order(*texts[at : at + 2])
    if refusal:
        raise refusal


def _out_of_order(earlier: Any, later: Any) -> OptionError:
    first, second = scenario_text(earlier), scenario_text(later)
    return OptionError(
        f"the scenarios must be in time order, oldest first, but {second} follows {first}"
    )


def _read(path: Path, like: str | None) -> list[Any]:
    """A file with one on each line. They are numbers if all can be, and otherwise text."""
    if not os.path.exists(path):
        raise OptionError(f"--scenarios must be START:STOP or a file, and there is no file {path}")
    lines: dict[int, str] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not line.strip().isprintable():
            raise OptionError(
                f"{path}, line {number}, has a tab or a control character: {line!r:.80}"
            )
        try:
            cells = [*filter(None, map(str.strip, next(csv.reader([line.strip()]))))]
        except csv.Error as error:
            raise OptionError(f"{path}, line {number}, is no scenario: {error}") from None
        if cells[1:]:
            raise OptionError(
                f"{path}, line {number}, has several columns. Put one scenario on each line"
            )
        if cells:
            lines[number] = cells[0]
        if len(lines) > MOST_SCENARIOS:
            break
    if not lines:
        raise OptionError(f"{path} has no scenarios in it")
    for name, matches in ("a number", _NUMBER.fullmatch), ("a date", _DATE.match):
        odd = [number for number, text in lines.items() if not matches(text)]
        # Names such as 007 may look like numbers in part.
        if 0 < 2 * len(odd) < len(lines) and not lines[odd[0]].isdecimal():
            raise OptionError(
                f"{path}, line {odd[0]}, is not {name}, as most lines are: {lines[odd[0]]!r:.80}. "
                "Remove any heading or comment"
            )
    return _typed([*lines.values()], like, path)


def _typed(lines: list[str], like: str | None, path: Path) -> list[Any]:
    if like in _DATE_READERS:
        try:
            return [*map(_DATE_READERS[like], lines)]
        except ValueError as error:
            raise OptionError(
                f"{path} must hold ISO dates, as the run has dates: {error}"
            ) from None
    if like == "text" or not all(map(_NUMBER.fullmatch, lines)):
        return lines
    numbers = [int(text) if text.lstrip("+-").isdecimal() else float(text) for text in lines]
    return [*map(int, numbers)] if all(number % 1 == 0 for number in numbers) else numbers
