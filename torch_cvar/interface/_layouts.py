"""Which input is which. A policy keeps that, so that a changed environment cannot scramble it."""

from typing import Any, NamedTuple

import numpy as np

from torch_cvar._errors import EnvError

_CHANNEL_MOVES = (2, 0, 1), (1, 2, 0)


class Part(NamedTuple):
    """One simple space among the observation's or the action's."""

    name: str
    shape: tuple[int, ...]
    sizes: tuple[int, ...]  # Of its discrete choices.
    brightest: float | None = None  # An image's upper bound.

    @property
    def width(self) -> int:
        return sum(self.sizes) or int(np.prod(self.shape))

    def reads_like(self, other: "Part") -> bool:
        sides, others = ([n for n in part.shape if n != 1] for part in (self, other))
        return self.sizes == other.sizes and (bool(self.sizes) or sides == others)

    def __str__(self) -> str:
        return (
            f"{self.name} with {f'choices {self.sizes}' if self.sizes else f'shape {self.shape}'}"
        )


def matched(trained: list[Part], given: list[Part]) -> list[tuple[int, Any]] | None:
    """For each trained part: its place among the given ones, and any order to put its axes in.

    It is None if the parts can only be taken as they come: one side is a plain vector, which says
    nothing of its layout, or the sizes differ, which is for the policy to accept or refuse.
    """
    widths = {sum(part.width for part in parts) for parts in (trained, given)}
    if len(widths) > 1 or _is_vector(trained) or _is_vector(given):
        return None
    places = {part.name: place for place, part in enumerate(given)}
    if len(trained) == len(given) == 1:
        places = {trained[0].name: 0}
    if places.keys() != {part.name for part in trained}:
        raise _mismatch(trained, given)
    return [(places[part.name], _axes(part, given[places[part.name]])) for part in trained]


def check_actions(trained: list[Part], given: list[Part]) -> None:
    """Actions are never rearranged, since their masks would have to follow."""
    places = matched(trained, given) or []
    if any(place != index or axes for index, (place, axes) in enumerate(places)):
        raise _mismatch(trained, given)


def _is_vector(parts: list[Part]) -> bool:
    return len(parts) == 1 and not parts[0].sizes and len(parts[0].shape) == 1


def _axes(trained: Part, given: Part) -> tuple[int, ...] | None:
    tops = [top for top in (trained.brightest, given.brightest) if top is not None]
    if len(set(tops)) > 1:
        raise EnvError(
            f"the policy was trained on pixels of up to {tops[0]:g} in {trained.name}, but this "
            f"environment's reach {tops[1]:g}. Scale them as in training"
        )
    if trained.reads_like(given):
        return None
    if len(given.shape) == 3 and not (given.sizes or trained.sizes):
        for axes in _CHANNEL_MOVES:
            if tuple(given.shape[axis] for axis in axes) == trained.shape:
                return axes
    raise _mismatch([trained], [given])


def _mismatch(trained: list[Part], given: list[Part]) -> EnvError:
    before, now = (", ".join(map(str, parts)) for parts in (trained, given))
    return EnvError(
        f"the policy was trained on {before}, but this environment has {now}. Declare its spaces "
        "with the names, order and shapes that they had in training"
    )
