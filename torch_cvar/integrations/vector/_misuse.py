"""Messages for the ways in which a loop can keep the wrapper from learning."""

from gymnasium.vector import VectorEnv

from torch_cvar.interface import (
    EnvError,
    declared_limits,
    declared_mode,
    normalizers,
    scales_rewards,
)
from torch_cvar.risk import Warner

NEVER_UPDATED = (
    "advantages() has not been called, so there are no caps, no critic and no scaling. Call it "
    "after each rollout, and use its result in place of your own critic and GAE"
)

_FEWEST_UPDATES = 10
# An episode seems endless once it outlasts twice its time limit, and 20 times any that has ended.
_USUAL_LIMIT, _MOST_LENGTHS = 1000, 20
_MOST_INTERRUPTIONS = 3


class MisuseChecks:
    """
    Attributes:
        time_limit: The one that the environment declares, if any.
    """

    def __init__(self, env: VectorEnv, total_steps: int) -> None:
        if scales_rewards(env):
            raise EnvError(
                "NormalizeReward is inside CVaRVectorWrapper, so the returns and their CVaR would "
                "be in units that keep changing. Remove it, and any clipping of the rewards: the "
                "advantages do not depend on the rewards' scale"
            )
        self._warn, self._total_steps, self._interruptions = Warner(), total_steps, 0
        self.time_limit = next(iter(declared_limits(env)), None)
        if declared_mode(env) is None:
            self._warn(
                'The vector environment declares no metadata["autoreset_mode"], so the step after '
                "an episode's end is taken to be only a reset. If it is not, the returns are wrong."
            )
        if normalizers(env):
            self._warn(
                "NormalizeObservation is inside CVaRVectorWrapper, whose state_dict() and eval() "
                "do not cover its statistics. Remove it: the wrapper scales observations itself."
            )

    def stepping(self, pending: int, updates: int) -> None:
        """`pending` steps await `advantages()`."""
        if pending > self._total_steps:
            raise RuntimeError(
                f"all {self._total_steps:,} total_steps have passed without a call of "
                "advantages(). Call it after each rollout, or call eval() to play without learning"
            )
        if not updates and pending > self._total_steps / _FEWEST_UPDATES:
            self._warn(f"A tenth of total_steps has passed, and {NEVER_UPDATED}.")

    def interrupted(self) -> None:
        """A reset between two rollouts has dropped some unfinished episodes."""
        self._interruptions += 1
        if self._interruptions == _MOST_INTERRUPTIONS:
            self._warn(
                "reset() keeps cutting episodes short between rollouts, so the long ones are "
                "missing from the tail. Reset once, and let the episodes run on across rollouts."
            )

    def updated(self, steps: int, longest_under_way: float, longest_ended: float) -> None:
        limit = max(2 * (self.time_limit or _USUAL_LIMIT), _MOST_LENGTHS * longest_ended)
        if longest_under_way > limit or (not longest_ended and steps > self._total_steps / 2):
            self._warn(
                "Episodes do not end, and the CVaR is one of whole episodes' returns. Give each "
                "copy a TimeLimit, and make total_steps large enough for many episodes."
            )
        if steps > self._total_steps * (1 + 1 / _FEWEST_UPDATES):
            self._warn(
                f"Training has gone past total_steps={self._total_steps:,}, where the critic and "
                "the cap stop learning. Give the whole run's steps, counted over all copies."
            )
