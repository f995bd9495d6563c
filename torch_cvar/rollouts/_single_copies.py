"""Ordinary environments, stepped in turn."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_cvar.environments import SingleEnvsReader, count_steps, seed_step
from torch_cvar.policies import EpisodeState, PolicyInputs
from torch_cvar.rollouts._copies import SEEDS, Copies, Outcome
from torch_cvar.rollouts._fingerprints import extended

_CHECKED_AT_ONCE = 64  # Observations.


class SingleCopies(Copies):
    """Each episode has a seed of its own."""

    def __init__(self, reader: SingleEnvsReader, *settings: Any) -> None:
        super().__init__(*settings)
        self._reader, self._seeds, self._first_seed = reader, [0] * self.count, self._next_seed
        self._observations: list[Any] = [None] * self.count
        self._infos: list[Any] = [None] * self.count

    def inputs(self) -> PolicyInputs:
        return PolicyInputs.of(
            self.encoded, self.masks, self.state, self.live, self._observations.copy
        )

    def restart(self) -> None:
        self._begin(self.live.tolist())

    def step(self, actions: np.ndarray) -> Outcome:
        chosen = zip(self.live.tolist(), self._reader.actions.for_singles(actions), strict=True)
        if self.generators or (self.weights and self.weights.stepwise):
            timed = zip(chosen, self.state.steps, strict=True)
            steps = [self._seeded_step(copy, int(step), action) for (copy, action), step in timed]
        else:
            envs = self._reader.envs
            count_steps(len(actions))
            steps = [envs[copy].step(action) for copy, action in chosen]
        observations, rewards, terminated, truncated, infos = zip(*steps, strict=True)
        self._observations, self._infos = list(observations), list(infos)
        over = np.logical_or(terminated, truncated)
        costs = self._costs.of_singles(infos) if self._costs else None
        move = (
            (self.encoded, self._reader.actions.within_bounds(actions))
            if self.state.memory
            else None
        )
        outcome = self._outcome(np.array(rewards), over, infos.__getitem__, costs, move)
        if self._once:
            self._drop(outcome.ended)
        else:
            self._actions.append(actions)
            self._begin(outcome.ended.nonzero()[0].tolist())
        return outcome

    def play_alone(self, act: Callable[[Any], Any]) -> tuple[float, int, bool, int]:
        """Play the one copy's episode in a plain loop, which is several times as fast as `step`.

        It gives the return, the length, whether the limit cut the episode, and its fingerprint.
        """
        observation, total, steps, ended = self._observations[0], 0.0, 0, False
        fingerprint = np.zeros(1, np.uint64)
        while not ended and steps < self._limit:
            seen, rewards, stop = [], [], min(steps + _CHECKED_AT_ONCE, self._limit)
            try:
                while not ended and steps < stop:
                    seen.append(observation)
                    observation, reward, *ends, _ = self._seeded_step(0, steps, act(observation))
                    total, steps, ended = total + reward, steps + 1, any(ends)
                    rewards.append(reward)
            finally:  # After an error too, since a bad observation is its likely cause.
                inputs = self._reader.checked(seen)
            fingerprint = extended(fingerprint, inputs[None], np.array([rewards]))
        return total, steps, not ended, fingerprint.item()

    def between_rollouts(self, horizon: int) -> None:
        # Episodes of one length would keep in step, and a rollout would see one stretch of them.
        # So the first ones are dropped at evenly spread times.
        order = (np.array(self._seeds) - self._first_seed) % SEEDS + 1
        due = (order < self.count) & (self.state.steps >= order / self.count * horizon)
        self._begin(np.flatnonzero(due).tolist())
        while len(self._actions) > self.state.steps.max():
            self._actions.popleft()

    def steps_to_restore(self) -> int:
        return int(self.state.steps.sum())

    def restore(self) -> None:
        past = [self._reader.actions.for_singles(actions) for actions in self._actions]
        returns, lengths = np.zeros(self.count), self.state.steps.astype(int)
        costs = self._new_state().costs
        for copy in range(self.count):
            self._reset(copy)
            for step, actions in enumerate(past[len(past) - lengths[copy] :]):
                self._observations[copy], reward, *ends, self._infos[copy] = self._seeded_step(
                    copy, step, actions[copy]
                )
                returns[copy] += reward
                if self._costs:
                    costs[copy] += self._costs.of_singles([self._infos[copy]])[0]
                if any(ends):  # It did not repeat itself.
                    self._seeds[copy] = self._new_seeds(1)
                    returns[copy] = lengths[copy] = costs[copy] = 0
                    self._reset(copy)
                    break
        values = self._new_state().after(returns, lengths, costs).values
        self.state = EpisodeState(values, self.state.memory, self.state.traces)
        self._begin([])

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"seeds": list(self._seeds), "first_seed": self._first_seed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._seeds, self._first_seed = list(state["seeds"]), state["first_seed"]

    def _seeded_step(self, copy: int, step: int, action: Any) -> Any:
        count_steps(1)
        seed_step(self._seeds[copy], step + 1, self.generators)
        outcome = self._reader.envs[copy].step(action)
        if self.weights:
            self.weights.add(copy, outcome[-1])
        return outcome

    def _reset(self, copy: int) -> None:
        env, seed = self._reader.envs[copy], self._seeds[copy]
        seed_step(seed, 0, self.generators)
        options = self._options(copy)
        self._observations[copy], self._infos[copy] = env.reset(seed=seed, options=options)
        if self.weights:
            self.weights.begin(copy, self._infos[copy])

    def _begin(self, copies: list[int]) -> None:
        for copy in copies:
            self._seeds[copy] = self._new_seeds(1)
            if self.weights:
                self.weights.renew(copy)
            self._reset(copy)
        if copies:
            self.state = self.state.restarted(copies)
        self._read()

    def _drop(self, ended: np.ndarray) -> None:
        """A last observation is never read, as it may lie outside its space."""
        if ended.any():
            self._keep_only(going := np.flatnonzero(~ended))
            self._observations = [self._observations[row] for row in going.tolist()]
            self._infos = [self._infos[row] for row in going.tolist()]
        if len(self.live):
            self._read()

    def _read(self) -> None:
        self.encoded, self.masks = self._reader.read(self.live, self._observations, self._infos)
