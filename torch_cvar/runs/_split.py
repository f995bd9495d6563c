"""Dividing a run's scenarios into parts that share no data, and saying which part others are of.

A split is plain data: the `gap`, and for each part its first position and the one after its last.
"""

import bisect
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

from torch_cvar._errors import OptionError
from torch_cvar.environments import (
    PARTS,
    Scenarios,
    declared_scenarios,
    described_scenarios,
    plain_scenario,
    scenario_text,
    scenario_values,
    times_of,
)
from torch_cvar.risk import Warner
from torch_cvar.runs._config import Config

HELD_OUT_SHARE = 0.2  # Of the scenarios, for validation and again for the test.
_TRIED_SHARE = 0.4  # The first ones, on which the overlap is measured.
_GAP_SHARE = 0.05  # With a wider overlap, the test part would be too small for an interval.

Split = dict[str, Any]


def new_split(config: Config, measure: Callable[[Scenarios, int], int]) -> Split | None:
    """`measure` gives the overlap of some scenarios. It may overstate one within a given gap.

    No trial can show all the data that an episode reads, so the default gap is a wide one.
    """
    if config.scenarios is None:
        return None
    values, sizes = scenario_values(config.scenarios), config.scenarios.get("sizes")
    count = len(values)
    if config.overlap is None:
        tried = range(sizes[0] if sizes else max(int(_TRIED_SHARE * count), min(count, 2)))
        overlap = measure(Scenarios(values, {None: tried}), usual := int(_GAP_SHARE * count))
        gap = max(overlap, usual)
    else:
        gap = overlap = config.overlap
    if sizes:
        starts = [0, *accumulate(sizes[:-1])]
        rooms = [_room_before(values, start) for start in starts[1:]]
        # Room that the user has left is kept as it is, unless it is plainly too little.
        gaps = [room if room >= max(overlap, 1) else gap for room in rooms]
        stops = [
            at - (wanted - room) for at, wanted, room in zip(starts[1:], gaps, rooms, strict=True)
        ]
        gap = min(gaps)
    else:
        held = round(HELD_OUT_SHARE * count)
        starts = [0, count - 2 * held - gap, count - held]
        stops = [start - gap for start in starts[1:]]
    parts = dict(zip(PARTS, map(list, zip(starts, [*stops, count], strict=True)), strict=True))
    least = (count - starts[-1]) * (not sizes)  # Training should have no fewer than the test.
    if stops[0] < least or any(start >= stop for start, stop in parts.values()):
        raise OptionError(
            f"{count:,} scenarios are too few for three parts, with gaps of {gap:,} between them. "
            "Give more of them, or a smaller --overlap if they share less data than that"
        )
    return parts | {"gap": gap}


def _room_before(values: Sequence[Any], start: int) -> int:
    """About how many scenarios the user has left out before the part that begins here."""
    if start < 2 or (times := times_of(values)) is None:
        return 0
    steps = (times[start] - times[start - 1]) / (times[start - 1] - times[0]) * (start - 1)
    return max(int(steps + 1e-6) - 1, 0)


def scenarios_of(config: Config, split: Split | None) -> Scenarios | None:
    if config.scenarios is None or split is None:
        return None
    values = scenario_values(config.scenarios)
    # A resumed run may have dropped its last scenarios.
    parts = {name: range(len(values))[slice(*split[name])] for name in PARTS}
    if not parts["test"]:
        raise OptionError("these scenarios end before the run's test part begins")
    return Scenarios(values, parts, config.overlap)


def split_text(scenarios: Scenarios, split: Split) -> str:
    lines = [f"  {name:10}  {described_scenarios(scenarios.values_of(name))}" for name in PARTS]
    advice = ["If an episode's data reach further than that, give --overlap."]
    heading = f"The parts of the scenarios are {split['gap']:,} or more apart:"
    return "\n".join([heading, *lines, *advice * (scenarios.overlap is None)])


def split_summary(scenarios: Scenarios, split: Split) -> dict[str, Any]:
    parts = {name: scenarios.values_of(name) for name in PARTS}
    return {
        name: {
            "first": plain_scenario(each[0]),
            "last": plain_scenario(each[-1]),
            "count": len(each),
        }
        for name, each in parts.items()
    } | {"gap": split["gap"]}


def is_part(given: Any) -> bool:
    return isinstance(given, str) and given in (*PARTS, "train")


def plain_scenarios(given: Any, config: Config | None) -> Any:
    """The name of a part, or plain data, which can be read more than once."""
    if is_part(given):
        return "training" if given == "train" else given
    kind = config and config.scenarios and config.scenarios["kind"]
    return declared_scenarios(given, kind or None)


def chosen_scenarios(own: Scenarios | None, given: Any) -> Scenarios | None:
    """Those that a run with its `own` is judged on, given any `plain_scenarios`."""
    if is_part(given):
        if own is None:
            raise OptionError(f"only a run that was trained with scenarios has {given} ones")
        return Scenarios(own.values, {given: own.parts[given]}, own.overlap)
    if (other := Scenarios.of(given)) is None:
        return own
    label = "possibly seen"
    if own is not None:
        names = parts_among(other.values, own)
        label = label if label in names else "unseen"
        label = "partly seen" if names & set(PARTS[:2]) else label
        label = names.pop() if len(names) == 1 else label
    return Scenarios(other.values, {label: other.judged})


def parts_among(values: Sequence[Any], own: Scenarios) -> set[str]:
    """The parts in whose periods they lie, "unseen", or "possibly seen".

    A gap goes with the part before it.
    """
    starts = [part.start for part in own.parts.values()]
    names = ["unseen", *own.parts]
    positions = _positions(values, own.values)
    return {"possibly seen" if at is None else names[bisect.bisect(starts, at)] for at in positions}


def _positions(values: Sequence[Any], own: Sequence[Any]) -> list[int | None]:
    """Of the latest own scenario at each one's time, or -1. None where their kinds hide that."""
    times, own_times = times_of(values), times_of(own)
    with suppress(TypeError):  # They may be of another kind.
        if times and own_times:
            return [(bisect.bisect(own_times, x) if x <= own_times[-1] else 0) - 1 for x in times]
    known = {scenario_text(value): position for position, value in enumerate(own)}
    return [known.get(scenario_text(x), None if times or own_times else -1) for x in values]


def check_unseen(scenarios: Scenarios, earlier: Scenarios | None) -> None:
    """A run that starts from an `earlier` one must not be judged on what that was fitted to."""
    if earlier is None:
        Warner()(
            "The run of --init-from was trained without scenarios. If it saw the data of the "
            "validation or test scenarios, their figures will be too good."
        )
        return
    for name, before in ("validation", PARTS[:1]), ("test", PARTS[:2]):
        if seen := sorted(parts_among(scenarios.values_of(name), earlier) & set(before)):
            raise OptionError(
                f"some {name} scenarios were {seen[0]} ones for the run of --init-from, so they "
                "are not unseen. Keep its scenarios, add later ones, or give the three parts"
            )
