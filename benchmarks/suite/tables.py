"""The benchmarks' results as data, and the tables of docs/benchmarks.md that are made from them.

A benchmark's `--save` stores its rows. Run this file to write the tables again from the data.
"""

import json
import re
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).parents[2]
DATA, PAGE = _ROOT / "benchmarks" / "results.json", _ROOT / "docs" / "benchmarks.md"

Row = dict[str, Any]  # For each column, a text or a `figure`. The first one names the row.


def figure(values: Any, form: str = ".4g", interval: Iterable[float] | None = None) -> Row:
    """A number, or one for each seed. It is shown with its `interval`, or else with their range."""
    numbers = [
        float(f"{value:.7g}") for value in (values if hasattr(values, "__len__") else [values])
    ]
    ends = {} if interval is None else {"interval": [float(f"{end:.7g}") for end in interval]}
    return {"values": numbers, "format": form} | ends


def _text(cell: str | Row) -> str:
    if isinstance(cell, str):
        return cell
    values, form = cell["values"], f"z{cell['format']}"
    middle = format(statistics.median(values), form)
    if "interval" in cell:
        return "**{}** ({:{form}}, {:{form}})".format(middle, *cell["interval"], form=form)
    if len(values) > 1:
        return f"**{middle}** ({min(values):{form}} to {max(values):{form}})"
    return middle


def markdown(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, *([_text(row.get(name, "")) for name in columns] for row in rows)]
    header, *body = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([header, "|---" * len(columns) + "|", *body])


def page() -> str:
    """With each table between `<!-- table: NAME -->` and `<!-- end -->` made anew."""
    data = json.loads(DATA.read_text("utf-8"))
    return re.sub(
        r"(?s)(<!-- table: (.+?) -->).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n{markdown(data[found[2]])}\n{found[3]}",
        PAGE.read_text("utf-8"),
    )


def show(name: str, rows: list[Row], *, save: bool) -> None:
    """Print a table. `save` also stores its cells, and keeps those of other rows and columns."""
    print(markdown(rows), end="\n\n", flush=True)
    if not save:
        return
    data = json.loads(DATA.read_text("utf-8"))
    merged: dict[str, Row] = {}
    for row in data.get(name, []) + rows:
        merged.setdefault(next(iter(row.values())), {}).update(row)
    data[name] = list(merged.values())
    tables = (
        f"{json.dumps(key)}: [\n" + ",\n".join(map(json.dumps, table)) + "\n]"
        for key, table in sorted(data.items())
    )
    DATA.write_text("{\n" + ",\n".join(tables) + "\n}\n", "utf-8")
    PAGE.write_text(page(), "utf-8")


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
