"""What the update rules share, and all that the training loop knows of one."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torch_cvar.interface import derived_seed


class Purpose(IntEnum):
    """Every random number of a run comes from (seed, purpose, iteration), so none is stored."""

    WEIGHTS = 0
    EPISODES = 1
    UPDATE = 2
    PILOT = 3
    EVALUATION = 4
    FINAL = 5
    LENGTHS = 6


def seed_for(seed: int, purpose: Purpose, iteration: int = 0) -> int:
    return derived_seed(seed, purpose, iteration)


class Report(NamedTuple):
    """One iteration, over all ranks."""

    env_steps: int
    returns: Tensor
    scalars: dict[str, float]
    weights: Any = None  # Of the returns, under importance sampling.


class Learner(Protocol):
    def step(self, iteration: int, progress: float) -> Report:
        """`iteration` counts from 0, and `progress` runs from 0 to 1 after any warm start."""

    def steps_needed(self, last_steps: int) -> float:
        """The fewest steps that one more iteration needs, given those that the last one took."""

    def validation_seed(self, iteration: int) -> int:
        """For the periodic evaluation after this many iterations."""

    def release_environments(self) -> None:
        """Prepare for an evaluation, which may play in the learner's own environments."""

    def start_from_trained(self, env_steps: int) -> None:
        """Take over a trained policy, of whose training only the count of steps is known."""

    def restore_exploration(self) -> None:
        """Let a trained policy explore again, for a new objective or environment."""

    def tail_caps(self) -> Tensor | None:
        """Rows of an alpha and its best cap, if the policy is trained for several tails."""

    def state_dict(self) -> dict[str, Any]:
        """A copy, which later steps leave as it is. Every rank must call it."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The policy's own state must be loaded first."""


def step_size(lr: float, schedule: str, step: int, progress: float) -> float:
    return lr * {"constant": 1, "linear": 1 - progress, "harmonic": 1 / (step + 1)}[schedule]
