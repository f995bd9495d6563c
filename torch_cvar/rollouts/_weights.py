"""The likelihood ratios of episodes, by the protocol of docs/importance-sampling.md."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar._errors import EnvError
from torch_cvar.environments import Conditions


def tilt_options(tilt: Any) -> dict[str, Any]:
    return {} if tilt is None else {"tilt": tilt}


def _reported_log_ratio(info: dict[str, Any], *, required: bool) -> float:
    value = info.get("log_ratio")
    if value is None and required:
        raise EnvError(
            'the environment offers no tilted dynamics: after reset(options={"tilt": ...}), '
            'every step must report info["log_ratio"]. Or declare its conditions'
        )
    if value is not None and not value < math.inf:
        raise EnvError(f'info["log_ratio"] must be a number, or -inf, got {value}')
    return 0.0 if value is None else float(value)


class Weights:
    """For the episode that each copy has under way.

    Attributes:
        tilt: For the episodes that begin from now on.
        stepwise: Whether each step draws from the proposal, as against the start alone.
        logs: log(f / g) of all that the episode has drawn so far.
        draws: The conditions that it began with. Without any, there are no columns.
        step_draws: Set it to a list to collect each (copy, `info["draw"]`) of stepwise draws.
    """

    def __init__(self, count: int, tilt: Any, conditions: Conditions | None) -> None:
        self.tilt, self.stepwise = tilt, conditions is None
        self.logs = np.zeros(count)
        self.draws = np.zeros((count, conditions.size if conditions else 0))
        self.step_draws: list[tuple[int, np.ndarray]] | None = None
        self._tilts = [tilt] * count  # Each episode's own, so that it can be restored.

    def renew(self, copy: int) -> None:
        self._tilts[copy] = self.tilt

    def options(self, copy: int) -> dict[str, Any]:
        return tilt_options(self._tilts[copy])

    def begin(self, copy: int, info: dict[str, Any]) -> None:
        self.logs[copy] = _reported_log_ratio(info, required=False)
        if self.stepwise:
            self._keep_draw(copy, info)
        else:
            self.draws[copy] = info["draw"]

    def add(self, copy: int, info: dict[str, Any]) -> None:
        if self.stepwise:
            self.logs[copy] += _reported_log_ratio(info, required=True)
            self._keep_draw(copy, info)

    def state_dict(self) -> dict[str, Any]:
        return {"tilts": np.array(self._tilts).tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._tilts = [np.array(tilt) if np.ndim(tilt) else tilt for tilt in state["tilts"]]

    def _keep_draw(self, copy: int, info: dict[str, Any]) -> None:
        if self.step_draws is not None and (draw := info.get("draw")) is not None:
            self.step_draws.append((copy, np.array(draw)))


def log_weights_of(
    step_draws: list[tuple[int, np.ndarray]], log_ratio: Any, wanted: Tensor
) -> Callable[[Tensor], Tensor]:
    """From (episode, draw) pairs: the wanted episodes' log(f / g), as a function of the tilt."""
    if log_ratio is None or not step_draws:
        raise ValueError(
            'to fit a tilt, the environment must report info["draw"] and have a method '
            "log_ratio(draws, tilt). Or choose the tilt yourself"
        )
    owners, draws = (torch.from_numpy(np.array(part)) for part in zip(*step_draws, strict=True))
    kept = torch.isin(owners, wanted)
    draws, positions = draws[kept], torch.searchsorted(wanted, owners[kept])
    zeros = torch.zeros(len(wanted), dtype=torch.float64)
    return lambda tilt: zeros.index_add(0, positions, log_ratio(draws, tilt).double())
