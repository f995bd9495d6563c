"""Copies of an environment that start a new episode whenever one ends, and can be resumed.

An unfinished episode is stored as its seed and its actions so far, and is restored by playing it
again. An environment that draws from a global generator has it seeded before each step.
"""

from abc import ABC, abstractmethod
from collections import deque
from typing import Any

import numpy as np
import torch

from torch_cvar.importance import Weights
from torch_cvar.interface._generators import seed_step
from torch_cvar.interface._readers import Singles
from torch_cvar.interface._vector import Vector

_SEEDS = 2**31
_LEAST_ROUND, _ROUND_EPISODES = 256, 10


class Copies(ABC):
    """
    Attributes:
        inputs, masks: What each copy shows now.
        returns, steps: Each copy's episode so far.
        playing: The copies whose next step counts.
        generators: The global generators that the environment is known to draw from.
        weights: The episodes' likelihood ratios, if they are tilted.
        weighed: Their logs and draws as the last step left them, before any new episode began.
    """

    inputs: np.ndarray
    masks: np.ndarray | None
    weighed: tuple[np.ndarray, np.ndarray]

    def __init__(self, count: int, seed: int, limit: int | None, weights: Weights | None) -> None:
        """Episodes end after `limit` steps, if the environment does not end them."""
        self.count, self._next_seed, self._limit = count, seed % _SEEDS, limit or np.inf
        self.returns, self.steps = np.zeros(count), np.zeros(count, dtype=np.int64)
        self.playing = np.ones(count, dtype=bool)
        self.generators: list[str] = []
        self.weights = weights
        self._actions: deque[np.ndarray] = deque()  # The latest steps', for all copies.

    @abstractmethod
    def restart(self) -> None:
        """Drop every unfinished episode, and begin new ones."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rewards, the episodes that ended, and those of them that the limit ended."""

    @abstractmethod
    def between_rollouts(self, horizon: int) -> None:
        """Restart the episodes that are due for it. The critic has bootstrapped their returns."""

    @abstractmethod
    def replay(self) -> None:
        """Bring the environments back to the present, from the seeds and actions."""

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("returns", "steps", "playing")}
        arrays["actions"] = np.array(self._actions)
        plain = {"next_seed": self._next_seed, "generators": list(self.generators)}
        plain |= self.weights.state_dict() if self.weights else {}
        return {name: torch.tensor(values) for name, values in arrays.items()} | plain

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """`replay` must follow."""
        self.returns, self.steps, self.playing, actions = (
            state[name].numpy().copy() for name in ("returns", "steps", "playing", "actions")
        )
        self._actions = deque(actions)
        self._next_seed, self.generators = state["next_seed"], list(state["generators"])
        if self.weights:
            self.weights.load_state_dict(state)

    def _new_seeds(self, count: int) -> int:
        seed, self._next_seed = self._next_seed, (self._next_seed + count) % _SEEDS
        return seed


class SingleCopies(Copies):
    """Each episode has a seed of its own."""

    def __init__(
        self, singles: Singles, seed: int, limit: int | None, weights: Weights | None
    ) -> None:
        super().__init__(len(singles.envs), seed, limit, weights)
        self._singles, self._all = singles, range(self.count)
        self._seeds, self._first_seed = [0] * self.count, self._next_seed
        self._observations: list[Any] = [None] * self.count
        self._infos: list[Any] = [None] * self.count

    def restart(self) -> None:
        self._begin(list(self._all))

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self._actions.append(actions)
        chosen, envs = self._singles.actions.for_singles(actions), self._singles.envs
        if self.generators or (self.weights and self.weights.stepwise):
            steps = [self._seeded_step(i, self.steps[i], chosen[i]) for i in self._all]
        else:
            steps = [env.step(action) for env, action in zip(envs, chosen, strict=True)]
        observations, rewards, terminated, truncated, infos = zip(*steps, strict=True)
        self._observations, self._infos = list(observations), list(infos)
        paid, ended = np.array(rewards), np.logical_or(terminated, truncated)
        self.returns += paid
        self.steps += 1
        cut = ~ended & (self.steps >= self._limit)
        ended |= cut
        if self.weights:
            self.weighed = self.weights.logs.copy(), self.weights.draws.copy()
        self._begin(np.flatnonzero(ended).tolist())
        return paid, ended, cut

    def between_rollouts(self, horizon: int) -> None:
        # Episodes of one length would keep in step, and a rollout would see one stretch of them.
        # So the first ones are dropped at evenly spread times.
        order = (np.array(self._seeds) - self._first_seed) % _SEEDS + 1
        due = (order < self.count) & (self.steps >= order / self.count * horizon)
        self._begin(np.flatnonzero(due).tolist())
        while len(self._actions) > self.steps.max():
            self._actions.popleft()

    def replay(self) -> None:
        past = [self._singles.actions.for_singles(actions) for actions in self._actions]
        for copy in self._all:
            self._reset(copy)
            self.returns[copy] = 0
            for step, actions in enumerate(past[len(past) - self.steps[copy] :]):
                self._observations[copy], reward, *ends, self._infos[copy] = self._seeded_step(
                    copy, step, actions[copy]
                )
                self.returns[copy] += reward
                if any(ends):  # It did not repeat itself.
                    self._seeds[copy] = self._new_seeds(1)
                    self.returns[copy] = self.steps[copy] = 0
                    self._reset(copy)
                    break
        self._begin([])

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"seeds": list(self._seeds), "first_seed": self._first_seed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._seeds, self._first_seed = list(state["seeds"]), state["first_seed"]

    def _seeded_step(self, copy: int, step: int, action: Any) -> Any:
        seed_step(self._seeds[copy], int(step) + 1, self.generators)
        outcome = self._singles.envs[copy].step(action)
        if self.weights:
            self.weights.add(copy, outcome[-1])
        return outcome

    def _reset(self, copy: int) -> None:
        seed = self._seeds[copy]
        seed_step(seed, 0, self.generators)
        env, options = (
            self._singles.envs[copy],
            self.weights.options(copy) if self.weights else None,
        )
        self._observations[copy], self._infos[copy] = env.reset(seed=seed, options=options)
        if self.weights:
            self.weights.begin(copy, self._infos[copy])

    def _begin(self, copies: list[int]) -> None:
        for copy in copies:
            self._seeds[copy] = self._new_seeds(1)
            self.returns[copy] = self.steps[copy] = 0
            if self.weights:
                self.weights.renew(copy)
            self._reset(copy)
        self.inputs, self.masks = self._singles.read(self._all, self._observations, self._infos)


class VectorCopies(Copies):
    """A vector environment can only be seeded as a whole, so it plays in rounds of one seed each.

    A round lasts ten of the longest episodes or more, which bounds the stored actions and limits
    the bias toward short episodes at its end. It has one tilt throughout. If the
    autoreset mode is unknown, a round is one episode of each copy.
    """

    def __init__(
        self, vector: Vector, seed: int, limit: int | None, weights: Weights | None
    ) -> None:
        super().__init__(vector.count, seed, limit, weights)
        self._vector, self._seed, self._longest = vector, 0, 0
        self._overdue = np.zeros(self.count, dtype=bool)  # Ignored until their next episode.

    def restart(self) -> None:
        self._seed = self._new_seeds(self.count)
        self._actions.clear()
        if self.weights:
            self.weights.renew(0)
        self.replay()

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mode, outcome = self._vector.mode, self._step(actions)
        if np.count_nonzero(self._overdue) == self.count or mode is not self._vector.mode:
            self.restart()
        return outcome

    def between_rollouts(self, horizon: int) -> None:
        stuck = len(self._actions) > self._limit and self._overdue.mean() > 0.5
        if stuck or len(self._actions) >= max(_LEAST_ROUND, _ROUND_EPISODES * self._longest):
            self.restart()

    def replay(self) -> None:
        past, self._actions = self._actions, deque()
        seed_step(self._seed, 0, self.generators)
        options = self.weights.options(0) if self.weights else None
        self.inputs, self.masks, _, _, info, _ = self._vector.reset(self._seed, options)
        self._weigh(np.ones(self.count, dtype=bool), info)
        self.returns[:] = self.steps[:] = self._longest = 0
        self._overdue[:], self.playing = False, np.ones(self.count, dtype=bool)
        for actions in past:
            self._step(actions)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"seed": self._seed, "mode_known": bool(self._vector.mode)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._seed = state["seed"]
        if not state.get("mode_known", True):
            self._vector.mode = None

    def _step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self._actions.append(actions)
        seed_step(self._seed, len(self._actions), self.generators)
        beginning = self._vector.resetting
        self.inputs, self.masks, rewards, over, info, _ = self._vector.step(actions)
        self._weigh(beginning, info)
        rewards *= self.playing
        self.returns += rewards
        self.steps += self.playing
        self._longest = max(self._longest, int(self.steps[self.steps.argmax()]))
        ended = self.playing & (over | (self.steps >= self._limit))
        cut = ended & ~over
        self.returns[ended] = self.steps[ended] = 0
        self._overdue = (
            (self._overdue | cut) & ~over if self._vector.mode else self._overdue | ended
        )
        self.playing = ~(self._overdue | self._vector.resetting)
        return rewards, ended, cut

    def _weigh(self, beginning: np.ndarray, info: Any) -> None:
        if weights := self.weights:
            for copy, begins in enumerate(beginning):
                (weights.begin if begins else weights.add)(copy, info(copy))
            self.weighed = weights.logs.copy(), weights.draws.copy()
