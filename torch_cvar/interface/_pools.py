"""Running one episode in each of several copies of an environment.

Which episodes count is settled before they start, so there is no bias toward short ones. A pool
reports the rewards and endings of the copies in `live`, whose episodes had not ended before this
step, and the inputs and masks of those that go on.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from torch_cvar.interface._generators import seed_step
from torch_cvar.interface._readers import Outcome, Singles
from torch_cvar.interface._vector import Vector

_CHECKED_AT_ONCE = 64  # Observations.


class SinglePool:
    """Ordinary environments, stepped in turn. No step is spent on a finished copy."""

    def __init__(self, singles: Singles, generators: Collection[str]) -> None:
        """These global generators are seeded for each step, so that no copy affects another."""
        self._singles, self._generators, self._seed, self._steps = singles, generators, 0, 0

    def reset(self, count: int, seed: int, options: Any) -> Outcome:
        self._seed, self._steps = seed, 0
        starts = [self._ready(i).reset(seed=seed + i, options=options) for i in range(count)]
        steps = [(observation, 0.0, False, False, info) for observation, info in starts]
        return self._outcome(list(range(count)), steps)

    def step(self, live: np.ndarray, actions: np.ndarray) -> Outcome:
        self._steps, copies = self._steps + 1, live.tolist()
        env = self._ready if self._generators else self._singles.envs.__getitem__
        chosen = zip(copies, self._singles.actions.for_singles(actions), strict=True)
        return self._outcome(copies, [env(copy).step(action) for copy, action in chosen])

    def play_alone(
        self, act: Callable[[Any], Any], most_steps: int, first: Any
    ) -> tuple[float, int, bool]:
        """After a `reset` of one copy, play on from its `first` observation in a plain loop.

        That is several times as fast as `step`. It gives the return, the length, and whether the
        episode ended.
        """
        observation, unchecked, total, ended = first, [], 0.0, False
        try:
            while not ended and self._steps < most_steps:
                unchecked.append(observation)
                action, self._steps = act(observation), self._steps + 1
                observation, reward, terminated, truncated, _ = self._ready(0).step(action)
                total, ended = total + reward, terminated or truncated
                if len(unchecked) == _CHECKED_AT_ONCE:
                    self._singles.check(unchecked)
                    unchecked = []
        finally:  # After an error too, since a bad observation is its likely cause.
            self._singles.check(unchecked)
        return total, self._steps, ended

    def _ready(self, copy: int) -> Any:
        seed_step(self._seed + copy, self._steps, self._generators)
        return self._singles.envs[copy]

    def _outcome(self, copies: list[int], steps: list[Any]) -> Outcome:
        observations, rewards, terminated, truncated, infos = zip(*steps, strict=True)
        ended = np.logical_or(terminated, truncated)
        if ended.any():  # A last observation is never used, and may lie outside its space.
            return self._without_ended(copies, observations, np.array(rewards), ended, infos)
        inputs, masks = self._singles.read(copies, observations, infos)
        return Outcome(
            inputs, masks, np.array(rewards), ended, infos.__getitem__, lambda: observations
        )

    def _without_ended(
        self, copies: list[int], observations: Any, rewards: Any, ended: np.ndarray, infos: Any
    ) -> Outcome:
        going = np.flatnonzero(~ended).tolist()
        parts = [[values[row] for row in going] for values in (copies, observations, infos)]
        inputs, masks = self._singles.read(*parts) if going else (np.zeros(0), None)
        return Outcome(inputs, masks, rewards, ended, infos.__getitem__, lambda: parts[1])


class VectorPool:
    """A vector environment. Finished copies play on, and are ignored."""

    def __init__(self, vector: Vector) -> None:
        self._vector = vector

    def reset(self, count: int, seed: int, options: Any) -> Outcome:
        return self._of(np.arange(count), self._vector.reset(seed, options))

    def step(self, live: np.ndarray, actions: np.ndarray) -> Outcome:
        vector = self._vector
        if len(live) < vector.count:
            chosen, actions = actions, vector.actions.idle(vector.count, vector.masks)
            actions[live] = chosen.reshape(len(live), -1)
        return self._of(live, vector.step(actions))

    def _of(self, live: np.ndarray, whole: Outcome) -> Outcome:
        ended = whole.ended[live]
        going = live[~ended]
        masks = None if whole.masks is None else whole.masks[going]

        def observations() -> list[Any]:
            each = whole.observations()
            return [each[copy] for copy in going]

        return Outcome(
            whole.inputs[going],
            masks,
            whole.rewards[live],
            ended,
            lambda at: whole.info(live[at]),
            observations,
        )
