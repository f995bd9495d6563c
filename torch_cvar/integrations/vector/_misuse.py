"""Messages for the ways in which a loop can keep the wrapper from learning."""

from gymnasium.vector import VectorEnv

from torch_cvar._errors import EnvError
from torch_cvar.environments import (
    declared_limits,
    declared_mode,
    normalizers,
    refuse_reward_scaling,
)
from torch_cvar.risk import Warner
from torch_cvar.rollouts import LONGEST_EPISODE

NEVER_UPDATED = (
    "advantages() has not been called, so there are no caps, no critic and no scaling. Call it "
    "after each rollout, and use its result in place of your own critic and GAE"
)

_FEWEST_UPDATES = 10
# An episode seems endless once it outlasts twice its time limit, and 20 times any that has ended.
_USUAL_LIMIT, _MOST_LENGTHS = 1000, 20
_MOST_INTERRUPTIONS = 3  # Rollouts in a row.


class MisuseChecks:
    """
    Attributes:
        time_limit: The one that the environment declares, if any.
    """

    def __init__(self, env: VectorEnv, total_steps: int) -> None:
        refuse_reward_scaling(env)
        if declared_mode(env) is None:
            raise EnvError(
                'the vector environment declares no metadata["autoreset_mode"], so its episodes '
                "cannot be told apart. Set that to the AutoresetMode that it follows"
            )
        if any(wrapper.update_running_mean for place in normalizers(env) for wrapper in place):
            raise EnvError(
                "NormalizeObservation is inside CVaRVectorWrapper, whose state_dict() and eval() "
                "do not cover its statistics. Remove it: the wrapper scales observations itself"
            )
        self._warn, self._total_steps = Warner(), total_steps
        self._interrupted: list[int] = []  # The updates after which a reset cut episodes short.
        self.time_limit = next(iter(declared_limits(env)), None)

    def stepping(self, pending: int, updates: int) -> None:
        """`pending` steps await `advantages()`."""
        if pending > self._total_steps:
            raise RuntimeError(
                f"all {self._total_steps:,} total_steps have passed without a call of "
                "advantages(). Call it after each rollout, or call eval() to play without learning"
            )
        if not updates and pending > self._total_steps / _FEWEST_UPDATES:
            self._warn(f"A tenth of total_steps has passed, and {NEVER_UPDATED}.")

    def interrupted(self, updates: int) -> None:
        """A reset after this many updates is about to drop some unfinished episodes."""
        self._interrupted = sorted({*self._interrupted, updates})[-_MOST_INTERRUPTIONS:]
        if self._interrupted == list(range(updates - _MOST_INTERRUPTIONS + 1, updates + 1)):
            raise RuntimeError(
                "reset() keeps cutting episodes short between rollouts, so the long ones would be "
                "missing from the tail. Reset once, and let the episodes run on across rollouts. "
                "To evaluate, use wrap_single on another environment"
            )

    def updated(self, steps: int, longest_under_way: float, longest_ended: float) -> None:
        if longest_under_way >= max(LONGEST_EPISODE, 2 * (self.time_limit or 0)):
            raise EnvError(
                f"an episode had not ended after {longest_under_way:,.0f} steps, and the CVaR is "
                "that of whole episodes. Give each copy a TimeLimit"
            )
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
