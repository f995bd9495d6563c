"""Counting the steps that environments take, whatever they are taken for."""

import math
from contextvars import ContextVar
from typing import Self

_open_meters: "ContextVar[tuple[StepMeter, ...]]" = ContextVar("step_meters", default=())


class OutOfSteps(BaseException):
    """A step would pass a meter's limit. It is no `Exception`, so it is never taken for a fault."""


class StepMeter:
    """Counts the steps that this thread takes within its `with` block. Meters may be nested."""

    def __init__(self, limit: float = math.inf) -> None:
        self.steps, self.limit = 0, limit

    def __enter__(self) -> Self:
        self._token = _open_meters.set((self, *_open_meters.get()))
        return self

    def __exit__(self, *error: object) -> None:
        _open_meters.reset(self._token)


def count_steps(steps: int) -> None:
    """Call it before the steps are taken."""
    for meter in _open_meters.get():
        if meter.steps + steps > meter.limit:
            raise OutOfSteps
        meter.steps += steps
