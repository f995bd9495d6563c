"""Which input is which. A policy keeps that, so that a changed environment cannot scramble it."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_cvar._errors import EnvError

_CHANNEL_MOVES = (2, 0, 1), (1, 2, 0)
_SCALED_RANGES = (0, 1), (-1, 1), (0, 255)  # Those that observations are usually rescaled to.


class Part(NamedTuple):
    """One simple space among the observation's or the action's. None means unknown."""

    name: str
    shape: tuple[int, ...]
    sizes: tuple[int, ...]  # Of its discrete choices.
    low: float | None = None  # Its lowest finite bound, or where its choices start.
    high: float | None = None  # Its highest finite bound.
    rescaled: bool = False  # Whether a wrapper has changed the observation's range.

    @classmethod
    def of(cls, name: str, space: Any, sizes: Any) -> "Part":
        shape, sizes = tuple(map(int, space.shape)), tuple(map(int, sizes))
        low = np.ravel(getattr(space, "low", getattr(space, "start", 0)))
        high = np.ravel(getattr(space, "high", 1))
        low, high = (ends[abs(ends.astype(float)) < 1e30].tolist() for ends in (low, high))
        bounds = float(min(low, default=-math.inf)), float(max(high, default=math.inf))
        return cls(name, shape, sizes, *bounds)

    @property
    def width(self) -> int:
        return sum(self.sizes) or int(np.prod(self.shape))

    def reads_like(self, other: "Part") -> bool:
        if self.sizes or other.sizes:
            return self.sizes == other.sizes and self.low in (None, other.low)
        return [n for n in self.shape if n != 1] == [n for n in other.shape if n != 1]

    def __str__(self) -> str:
        if not self.sizes:
            return f"{self.name} with shape {self.shape}"
        return f"{self.name} with choices {self.sizes}{f' from {self.low:g}' if self.low else ''}"


def matched(
    trained: list[Part], given: list[Part], *, may_flatten: bool = True
) -> list[tuple[int, Any]] | None:
    """For each trained part: its place among the given ones, and any order to put its axes in.

    It is None if the parts can only be taken as they come: one side is a plain vector, which says
    nothing of its layout, or the sizes differ, which is for the policy to accept or refuse.
    """
    widths = {sum(part.width for part in parts) for parts in (trained, given)}
    if len(widths) > 1 or (may_flatten and (_is_vector(trained) or _is_vector(given))):
        return None
    places = {part.name: place for place, part in enumerate(given)}
    if len(trained) == len(given) == 1:
        places = {trained[0].name: 0}
    if places.keys() != {part.name for part in trained}:
        raise mismatch(trained, given)
    return [(places[part.name], _axes(part, given[places[part.name]])) for part in trained]


def check_units(trained: list[Part], given: list[Part]) -> None:
    """Refuse observations that are scaled otherwise.

    Bounds may differ for harmless reasons, such as a larger warehouse. They are taken for other
    units if either side has a usual rescaled range, or if a wrapper has changed its range.
    """
    now = {part.name: part for part in given}
    pairs = [(part, now[part.name]) for part in trained if part.name in now]
    for before, after in pairs or [(flattened(trained), flattened(given))]:
        if before.high is None or after.low is None or after.high is None:
            continue
        if before.low is None:  # Format 3 kept only the top of an image's range.
            before = before._replace(low=after.low)
        ranges = [(0, 1) if part.sizes else (part.low, part.high) for part in (before, after)]
        scaled = before.rescaled or after.rescaled or any(x in _SCALED_RANGES for x in ranges)
        if scaled and not np.allclose(*np.array(ranges)):
            old, new = (f"from {low:g} to {high:g}" for low, high in ranges)
            raise EnvError(
                f"the policy was trained on values {old} in {before.name}, but this environment's "
                f"go {new}. Scale them as in training. If the units are the same, declare the "
                "same bounds"
            )


def mismatch(trained: list[Part], given: list[Part]) -> EnvError:
    before, now = (", ".join(map(str, parts)) for parts in (trained, given))
    return EnvError(
        f"the policy was trained on {before}, but this environment has {now}. Declare its spaces "
        "with the names, order and shapes that they had in training"
    )


def _is_vector(parts: list[Part]) -> bool:
    return len(parts) == 1 and not parts[0].sizes and len(parts[0].shape) == 1


def flattened(parts: list[Part]) -> Part:
    """The range of all parts in one vector, where choices are one-hot."""
    ends: Any = [end for part in parts for end in ((0, 1) if part.sizes else (part.low, part.high))]
    if None in ends:
        return Part("observation", (), ())
    lows, highs = ([end for end in ends[side::2] if math.isfinite(end)] for side in (0, 1))
    bounds = min(lows, default=-math.inf), max(highs, default=math.inf)
    return Part("observation", (), (), *bounds, any(part.rescaled for part in parts))


def _axes(trained: Part, given: Part) -> tuple[int, ...] | None:
    if trained.reads_like(given):
        return None
    if len(given.shape) == 3 and not (given.sizes or trained.sizes):
        for axes in _CHANNEL_MOVES:
            if tuple(given.shape[axis] for axis in axes) == trained.shape:
                return axes
    raise mismatch([trained], [given])
