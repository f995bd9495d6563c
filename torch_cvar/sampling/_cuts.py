"""Where episodes that do not end by themselves are ended."""

from torch_cvar.interface import Environments
from torch_cvar.risk import Warner

_DEFAULT_STEP = 1000


class Cuts:
    """
    Attributes:
        step: No episode is longer.
        ours: Whether an episode that ends there is cut short, as against at its own time limit.
        horizon: How long an episode is expected to be, at most.
    """

    def __init__(self, envs: Environments, max_steps: int | None) -> None:
        # A native vector environment lacks the TimeLimit of the single one, so we apply it.
        applied = envs.applied_limit
        self.step = min(
            filter(None, (max_steps, applied)), default=max([_DEFAULT_STEP, *envs.limits])
        )
        self.ours, self.horizon = self.step != applied, min(self.step, envs.time_limit or self.step)
        self._unasked, self._warn = self.ours and max_steps is None, Warner()
        self._why = "outlasts its declared time limit" if envs.limits else "declares no time limit"

    def note(self, count: int) -> None:
        if count and self._unasked:
            self._warn(
                f"The environment {self._why}, so episodes are cut at {self.step} steps, and "
                "count with their return so far. Set max_steps to choose the limit."
            )
