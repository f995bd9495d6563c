"""The likelihood ratios of the episodes that a set of copies has under way."""

from typing import Any

import numpy as np

from torch_cvar.importance._tilts import reported_log_ratio, tilt_options


class Weights:
    """
    Attributes:
        tilt: For the episodes that begin from now on.
        stepwise: Whether each step draws from the proposal, as against the start alone.
        logs: log(f / g) of all that each copy's episode has drawn so far.
        draws: The conditions that each began with, if there are any.
    """

    def __init__(self, count: int, tilt: Any, draw_size: int | None) -> None:
        self.tilt, self.stepwise = tilt, draw_size is None
        self.logs, self.draws = np.zeros(count), np.zeros((count, draw_size or 0))
        self._tilts = [tilt] * count  # Each episode's own, for a replay.

    def renew(self, copy: int) -> None:
        self._tilts[copy] = self.tilt

    def options(self, copy: int) -> Any:
        return tilt_options(self._tilts[copy])

    def begin(self, copy: int, info: dict[str, Any]) -> None:
        self.logs[copy] = reported_log_ratio(info, required=False)
        if not self.stepwise:
            self.draws[copy] = info["draw"]

    def add(self, copy: int, info: dict[str, Any]) -> None:
        if self.stepwise:
            self.logs[copy] += reported_log_ratio(info, required=True)

    def state_dict(self) -> dict[str, Any]:
        return {"tilts": np.array(self._tilts).tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._tilts = [np.array(tilt) if np.ndim(tilt) else tilt for tilt in state["tilts"]]
