"""Where each copy of a vector environment is in its episode, in any autoreset mode."""

import numpy as np
from gymnasium.vector import AutoresetMode

from torch_cvar._errors import EnvError
from torch_cvar.policies import EpisodeState, Memory, Move


class EpisodeTracker:
    """
    Attributes:
        ended: The copies that show the last observation of an episode, and await their reset.
    """

    def __init__(
        self, count: int, mode: AutoresetMode | None, costs: int = 0, memory: Memory | None = None
    ) -> None:
        self._mode = mode
        self.state, self.ended = EpisodeState.start(count, costs, memory), np.zeros(count, bool)

    @property
    def under_way(self) -> np.ndarray:
        return (self.state.steps > 0) & ~self.ended

    def restart(self, copies: np.ndarray) -> None:
        self.state = self.state.restarted(copies)
        self.ended = self.ended & ~copies

    def check_ready(self) -> None:
        if self._mode is AutoresetMode.DISABLED and self.ended.any():
            raise RuntimeError(
                "autoreset is disabled, and an episode has ended: before the next step, call "
                'reset(options={"reset_mask": terminated | truncated})'
            )

    def step(
        self,
        rewards: np.ndarray,
        ended: np.ndarray,
        costs: np.ndarray | None = None,
        move: Move | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the copies for which this was a real step, and those that begin an episode now."""
        resetting = self.ended
        if np.count_nonzero(ended & resetting):
            raise EnvError(
                "an episode ended in a step that should only have reset its copy. Declare how the "
                'vector environment resets in metadata["autoreset_mode"]'
            )
        starting = ended if self._mode is AutoresetMode.SAME_STEP else resetting
        self.state, self.ended = (
            self.state.after(rewards, 1, costs, move).restarted(starting),
            ended & ~starting,
        )
        return ~resetting, starting
