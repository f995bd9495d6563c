"""What the episodes of some evaluations were, in words. Each is given as its `as_dict`."""

from collections.abc import Mapping, Sequence
from typing import Any

Figures = Sequence[Mapping[str, Any]]

_PARTS = {
    "test": "test scenarios",
    "validation": "validation scenarios",
    "training": "training scenarios",
    "partly seen": "scenarios that the run has partly seen",
    "possibly seen": "scenarios that the run may have seen",
    "unseen": "scenarios that the run never saw",
}


def episodes_text(results: Figures, *, dated: bool = True) -> str:
    """As in "600 test scenarios (2400 to 2999)". It has no count where theirs differ."""
    counts = {result["episodes"] for result in results}
    count = f"{min(counts):,} " * (len(counts) == 1)
    if any("scenarios" in result for result in results):
        texts = {
            scenarios_text(result["scenarios"], dated)
            for result in results
            if "scenarios" in result
        }
        return texts.pop() if len(texts) == 1 else f"{count}episodes of the scenarios"
    if not (distinct := sorted({each["distinct"] for each in results if "distinct" in each})):
        return f"{count}fresh episodes"
    ends = " to ".join(f"{end:,}" for end in dict.fromkeys([distinct[0], distinct[-1]]))
    some = all("distinct" in each for each in results)
    return f"{count}episodes ({ends if some else f'as few as {distinct[0]:,}'} distinct)"


def scenarios_text(about: Mapping[str, Any], dated: bool = True) -> str:
    """From a `Schedule`'s `as_dict`."""
    count = f"{about['played']:,}" + f" of the {about['of']:,}" * (about["played"] < about["of"])
    repeats = f"{about['repeats']:,} episodes of each of " * (about["repeats"] > 1)
    name = _PARTS.get(about["part"], "scenarios")
    if about["of"] == 1:
        return f"{repeats}1 {name.replace('scenarios', 'scenario')}"
    return f"{repeats}{count} {name}" + f" ({about['first']} to {about['last']})" * dated


def repeats_advice(results: Figures) -> str | None:
    if not any("distinct" in result for result in results):
        return None
    return (
        "Many episodes repeat exactly: if they replay recorded data, these figures hold for those "
        "data alone, and --scenarios measures what holds on data that training never saw."
    )
