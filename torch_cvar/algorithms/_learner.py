"""What the update rules share, and all that the training loop knows of one."""

from collections.abc import Callable
from enum import IntEnum
from importlib import import_module
from typing import Any, NamedTuple, Protocol

from torch import Tensor, nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms._demonstrations import Demonstrations
from torch_cvar.algorithms._options import LearnerOptions
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms._registry import ALGORITHMS
from torch_cvar.environments import MOST_REPEATED_STEPS, Environments, derived_seed
from torch_cvar.rollouts import ConditionsProposal, EpisodeSampler, Proposal, ProposalSettings

_CHECKED_SHARE = 0.05  # Of training's steps, for the check that copies do not repeat each other.


class Purpose(IntEnum):
    """Every random number of a run comes from (seed, purpose, iteration), so none is stored."""

    WEIGHTS = 0
    EPISODES = 1
    UPDATE = 2
    PILOT = 3
    EVALUATION = 4
    FINAL = 5
    LENGTHS = 6
    CHOICE = 7
    IMITATION = 8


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

    def release_environments(self) -> int:
        """Prepare for an evaluation, which may play in the learner's own environments.

        It gives the steps that it will take to bring those back to where they were.
        """

    def start_from_trained(self, env_steps: int) -> None:
        """Take over a trained policy, of whose training only the count of steps is known."""

    def restore_exploration(self) -> None:
        """Let a trained policy explore again, for a new objective or environment."""

    def other_caps(self) -> list[float]:
        """Those worth trying in place of the policy's own cap, if it has one."""

    def tail_caps(self) -> Tensor | None:
        """Rows of an alpha and its best cap, if the policy is trained for several tails."""

    def state_dict(self) -> dict[str, Any]:
        """A copy, which later steps leave as it is. Every rank must call it."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The policy's own state must be loaded first."""


def step_size(lr: float, schedule: str, step: int, progress: float) -> float:
    return lr * {"constant": 1, "linear": 1 - progress, "harmonic": 1 / (step + 1)}[schedule]


def check_copies(options: LearnerOptions, sampler: EpisodeSampler, ranks: Ranks) -> None:
    """Once and for all, within a small share of the run's steps."""
    if not sampler.compiled:
        steps = min(_CHECKED_SHARE * options.most_steps, MOST_REPEATED_STEPS)
        sampler.envs.check_copies(processes=ranks.size, steps=int(steps))


class LearnerParts(NamedTuple):
    """What a learner is made from."""

    policy: nn.Module
    trained: bool  # Whether the policy comes from an earlier run.
    envs: Environments
    more_envs: Callable[[], Environments]
    sampler_of: Callable[[Environments, nn.Module], EpisodeSampler]
    ranks: Ranks

    def check_copies(self, options: LearnerOptions, sampler: EpisodeSampler) -> None:
        """Before training, as its own batches may each be too short to show copies that repeat."""
        check_copies(options, sampler, self.ranks)
        self.envs.in_order = sampler.envs.in_order

    def proposal(self, options: LearnerOptions, sampler: EpisodeSampler) -> Proposal | None:
        if not options.importance_sampling:
            return None
        settings = ProposalSettings(
            options.alpha, options.tilt, options.refit_every, options.refit_episodes
        )
        if conditions := sampler.envs.conditions:
            return ConditionsProposal(
                settings, conditions, self.ranks.all_of, self.envs.costs.costs
            )
        try:
            sampler.sample(1, 0, tilt=0.0)
        except ValueError as error:
            raise OptionError(f"--importance-sampling cannot work: {error}") from error
        return Proposal(settings)


class Setup(Protocol):
    """The module that builds an algorithm's policy and learner from its options."""

    def make_policy(
        self, options: Any, shapes: dict[str, Any], custom: nn.Module | None, network: Any
    ) -> nn.Module:
        """Around the user's module, or else around the built-in `network(inputs, wide)`."""

    def fit_scaling(
        self, options: Any, policy: nn.Module, shown: Demonstrations, envs: Environments
    ) -> None:
        """Scale a new policy's inputs for the episodes that it is about to imitate."""

    def make_learner(self, options: Any, parts: LearnerParts) -> tuple[Learner, EpisodeSampler]:
        """The learner, and the sampler that evaluates its policy."""


def setup_of(algorithm: str) -> Setup:
    return import_module(ALGORITHMS[algorithm].setup)
