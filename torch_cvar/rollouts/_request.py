"""What a player of whole episodes is asked for, and what it hands back."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from torch_cvar.policies import Memory
from torch_cvar.rollouts._collector import Act, Step
from torch_cvar.rollouts._cross_entropy import DrawnEpisodes
from torch_cvar.rollouts._episodes import Episodes
from torch_cvar.rollouts._steps import Steps


class Request(NamedTuple):
    count: int  # type: ignore[assignment]
    seed: int
    greedy: bool = False
    tilt: Any = None
    shard: tuple[int, int] = (0, 1)
    record: bool = False  # Keep the steps even without gradients.
    watch: Callable[[Step], None] | None = None  # Called after each step.
    amend: Callable[[Act], Act] = lambda act: act  # Changes how to act. It needs a `watch`.
    only_returns: bool = False  # No log-probabilities are needed, so compiled acting may serve.
    on_episodes: Callable[[int], None] | None = None  # Called often, with the number that ended.
    seeded_by_block: bool = False  # As in run formats 1 and 2, whose episodes must still replay.
    positions: range | None = None  # Play these scenarios in order. Otherwise any are drawn.
    memory: Memory | None = None  # To keep, if the policy has none of its own.


class PlayedBatch(NamedTuple):
    episodes: Episodes
    steps: Steps | None
    # Given some episodes' positions, their log(f / g) as a differentiable function of the tilt.
    log_weights_of: Callable[[Tensor], Callable[[Tensor], Tensor]]
    draws: np.ndarray  # (episodes, size) of the conditions
    fingerprints: np.ndarray | None = None  # Equal for episodes that repeat exactly.

    def drawn(self) -> DrawnEpisodes:
        returns, logs = self.episodes.returns, self.episodes.log_weights
        columns = returns, torch.zeros_like(returns) if logs is None else logs
        costs = [each.cpu().numpy() for each in (self.episodes.costs or {}).values()]
        table = np.reshape(costs, (len(costs), len(returns))).T
        first, second = (column.cpu().double().numpy() for column in columns)
        return DrawnEpisodes(self.draws, first, second, table)


class TracedStep(NamedTuple):
    """One step of an episode, with a name for each number."""

    observation: dict[str, Any]
    action: dict[str, Any]
    reward: float
    info: dict[str, Any]


class Player(Protocol):
    """Plays whole episodes. `position` is an episode's number in the request.

    An environment's class can bring a faster player than `GymnasiumPlayer`. Its `native_player`
    then names a function `(envs, policy, threads, max_steps, compiled)` that gives one.
    """

    compiled: bool

    def play(self, request: Request) -> PlayedBatch: ...

    def trace(self, request: Request, position: int) -> list[TracedStep]: ...

    def rewards(self, request: Request, position: int) -> list[np.ndarray]:
        """Each step's reward, for this episode and any later ones that are played with it."""

    def act_out(self, request: Request, position: int, env: gym.Env[Any, Any]) -> Iterator[None]:
        """Put a single environment through an episode, and pause at each state."""

    def some_inputs(self, request: Request) -> tuple[Tensor, int]:
        """What the policy is shown in these episodes, and how many steps they take."""


def whole_number(name: str, value: Any, least: int) -> int:
    """As a plain int, which a NumPy integer is not."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def share(count: int, shard: tuple[int, int]) -> range:
    """One of `shard[1]` near-equal parts of `range(count)`."""
    rank, ranks = shard
    return range(count * rank // ranks, count * (rank + 1) // ranks)
