"""Where episodes that do not end by themselves are ended."""

from torch_cvar.interface import Environments
from torch_cvar.risk import Warner


class Cuts:
    """
    Attributes:
        step: No episode is longer.
        ours: Whether that is our doing, as against the environment's own time limit.
    """

    def __init__(self, envs: Environments, max_steps: int | None) -> None:
        self.step = envs.cut_at(max_steps)
        self.ours = self.step != envs.time_limit
        self._unasked, self._warn = self.ours and max_steps is None, Warner()

    def note(self, count: int) -> None:
        if count and self._unasked:
            self._warn(
                f"The environment declares no time limit, so episodes are cut at {self.step} "
                "steps, and count with their return so far. Set max_steps to choose the limit."
            )
