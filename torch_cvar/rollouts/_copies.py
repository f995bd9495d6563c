"""Copies of an environment, with the state of the episode that each has under way.

They either play one episode each, or begin a new one whenever one ends. An unfinished episode is
stored as its seed and its actions so far, and is restored by playing it again. An environment that
draws from a global generator has it seeded before each step.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_cvar.environments import CostReader
from torch_cvar.policies import EpisodeState, Memory, Move, PolicyInputs
from torch_cvar.rollouts._weights import Weights

SEEDS = 2**31


class Outcome(NamedTuple):
    """What came of a step, with a row for each copy that was given an action."""

    rewards: np.ndarray
    ended: np.ndarray
    cut: np.ndarray  # Ended by our limit, and not by the environment.
    valid: np.ndarray  # False where the step is no part of an episode, as when it only resets.
    info: Callable[[int], dict[str, Any]]  # That of one row.
    weights: tuple[np.ndarray, np.ndarray] | None  # Any `Weights.logs` and `draws`, after the step.
    costs: np.ndarray | None  # A column for each, if there are any.


class Copies(ABC):
    """
    Attributes:
        live: The copies that need an action. With `once`, each drops out as its episode ends.
        encoded, masks, state: What each of those shows now.
        playing: Which of those are in an episode, and not waiting for their next.
        generators: The global generators that the environment is known to draw from.
        weights: The episodes' likelihood ratios, if they are tilted or have conditions.
        timetable: Options of `reset` that fix the episodes' scenarios.
    """

    encoded: np.ndarray
    masks: np.ndarray | None

    def __init__(
        self,
        count: int,
        seed: int,
        limit: int,
        weights: Weights | None,
        once: bool,
        costs: CostReader,
        memory: Memory | None,
    ) -> None:
        """Episodes end after `limit` steps, if the environment does not end them."""
        self.count, self.weights, self._limit, self._once = count, weights, limit, once
        self._next_seed = seed if once else seed % SEEDS
        self.live, self.playing = np.arange(count), np.ones(count, dtype=bool)
        self._costs, self.state = costs, EpisodeState.start(count, len(costs), memory)
        self.generators: list[str] = []
        self.timetable: dict[str, Any] = {}
        self._actions: deque[np.ndarray] = deque()  # The latest steps', for all copies.

    @abstractmethod
    def inputs(self) -> PolicyInputs:
        """For the live copies. Later steps leave them as they are."""

    @abstractmethod
    def restart(self) -> None:
        """Drop every unfinished episode, and begin new ones."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> Outcome:
        """Given a row for each live copy."""

    @abstractmethod
    def between_rollouts(self, horizon: int) -> None:
        """Restart the episodes that are due for it. The critic has bootstrapped their returns."""

    @abstractmethod
    def steps_to_restore(self) -> int: ...

    @abstractmethod
    def restore(self) -> None:
        """Bring the environments back to the present, from the seeds and actions."""

    def state_dict(self) -> dict[str, Any]:
        arrays = {"returns": self.state.returns, "steps": self.state.steps}
        arrays |= {"playing": self.playing, "actions": np.array(self._actions)}
        arrays |= {"costs": self.state.costs} if self._costs else {}
        arrays |= {"traces": self.state.traces} if self.state.memory else {}
        plain = {"next_seed": self._next_seed, "generators": list(self.generators)}
        plain |= self.weights.state_dict() if self.weights else {}
        return {name: torch.tensor(values) for name, values in arrays.items()} | plain

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """`restore` must follow."""
        returns, steps, self.playing, actions = (
            state[name].numpy().copy() for name in ("returns", "steps", "playing", "actions")
        )
        costs = state["costs"].numpy() if self._costs else None
        self.state, self._actions = self._new_state().after(returns, steps, costs), deque(actions)
        if memory := self.state.memory:
            self.state = EpisodeState(self.state.values, memory, state["traces"].numpy().copy())
        self._next_seed, self.generators = state["next_seed"], list(state["generators"])
        if self.weights:
            self.weights.load_state_dict(state)

    def _new_state(self) -> EpisodeState:
        return EpisodeState.start(self.count, len(self._costs), self.state.memory)

    def _options(self, copy: int) -> dict[str, Any] | None:
        return (self.weights.options(copy) if self.weights else {}) | self.timetable or None

    def _new_seeds(self, count: int) -> int:
        seed, after = self._next_seed, self._next_seed + count
        self._next_seed = after if self._once else after % SEEDS
        return seed

    def _outcome(
        self, rewards: np.ndarray, over: np.ndarray, info: Any, costs: Any, move: Move | None
    ) -> Outcome:
        """Add a step to the state. `over` marks the episodes that the environment has ended."""
        self.state = self.state.after(rewards, self.playing, costs, move)
        ended = self.playing & (over | (self.state.steps >= self._limit))
        weights = None
        if self.weights and not self._once:  # A new episode is about to overwrite them.
            weights = self.weights.logs.copy(), self.weights.draws.copy()
        return Outcome(rewards, ended, ended & ~over, self.playing, info, weights, costs)

    def _keep_only(self, going: np.ndarray) -> None:
        self.live, self.playing, self.state = (
            self.live[going],
            self.playing[going],
            self.state[going],
        )
