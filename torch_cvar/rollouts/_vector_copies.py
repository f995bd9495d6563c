"""The copies of a vector environment."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torch_cvar.environments import VectorReader, VectorStep, count_steps, seed_step
from torch_cvar.policies import Move, PolicyInputs
from torch_cvar.rollouts._copies import Copies, Outcome

_LEAST_ROUND, _ROUND_EPISODES = 256, 10


class VectorCopies(Copies):
    """A vector environment can only be seeded as a whole, so it plays in rounds of one seed each.

    A round lasts ten of the longest episodes or more, which bounds the stored actions and limits
    the bias toward short episodes at its end. It has one tilt throughout. If the autoreset mode is
    unknown, a round is one episode of each copy. Copies that are not live play on, and are ignored.

    Attributes:
        idle_copies_count: Whether those copies' steps count as work done.
    """

    idle_copies_count = True

    def __init__(self, reader: VectorReader, *settings: Any) -> None:
        super().__init__(*settings)
        self._reader, self._seed, self._longest = reader, 0, 0
        self._overdue = np.zeros(self.count, dtype=bool)  # Ignored until their next episode.
        self._observations: Callable[[], Sequence[Any]] = list

    def inputs(self) -> PolicyInputs:
        live, every = self.live, self._observations
        encoded, masks = self._shown(), None if self.masks is None else self.masks[live]
        if masks is not None and np.count_nonzero(self.playing) < len(live):
            masks[~self.playing & ~masks.any(1)] = True
        return PolicyInputs.of(
            encoded, masks, self.state, live, lambda: list(map(every().__getitem__, live.tolist()))
        )

    def restart(self) -> None:
        self._seed = self._new_seeds(self.count)
        self._actions.clear()
        if self.weights:
            self.weights.renew(0)
        self.restore()

    def step(self, actions: np.ndarray) -> Outcome:
        if self._once:
            return self._step_live(actions)
        mode, outcome = self._reader.mode, self._step_all(actions)
        if np.count_nonzero(self._overdue) == self.count or mode is not self._reader.mode:
            self.restart()
        return outcome

    def between_rollouts(self, horizon: int) -> None:
        stuck = len(self._actions) > self._limit and self._overdue.mean() > 0.5
        if stuck or len(self._actions) >= max(_LEAST_ROUND, _ROUND_EPISODES * self._longest):
            self.restart()

    def steps_to_restore(self) -> int:
        return len(self._actions) * self.count

    def restore(self) -> None:
        past, self._actions = self._actions, deque()
        seed_step(self._seed, 0, self.generators)
        self._show(
            self._reader.reset(self._seed, self._options(0)), np.ones(self.count, dtype=bool)
        )
        self.state, self._longest = self._new_state(), 0
        self._overdue[:], self.playing = False, np.ones(self.count, dtype=bool)
        for actions in past:
            self._step_all(actions)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"seed": self._seed, "mode_known": bool(self._reader.mode)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._seed = state["seed"]
        if not state.get("mode_known", True):
            self._reader.mode = None

    def _shown(self) -> np.ndarray:
        encoded = self.encoded[self.live]
        if np.count_nonzero(self.playing) < len(encoded):  # An ended episode may show anything.
            encoded[~self.playing] = 0
        return encoded

    def _move(self, actions: np.ndarray) -> Move | None:
        if self.state.memory is None:
            return None
        return self._shown(), self._reader.actions.within_bounds(actions)

    def _step_live(self, chosen: np.ndarray) -> Outcome:
        reader, live, actions, move = self._reader, self.live, chosen, self._move(chosen)
        count_steps(reader.count if self.idle_copies_count else len(live))
        if len(live) < reader.count:
            actions = reader.actions.idle(reader.count, reader.masks)
            actions[live] = chosen
        self._show(step := reader.step(actions), np.zeros(self.count, dtype=bool))
        costs = None
        if self._costs:
            played = np.bincount(live, minlength=reader.count) > 0
            costs = self._costs.of_batch(step.infos, played, step.ended)[live]
        outcome = self._outcome(
            step.rewards[live], step.ended[live], lambda at: step.info(int(live[at])), costs, move
        )
        self._keep_only(~outcome.ended)
        return outcome

    def _step_all(self, actions: np.ndarray) -> Outcome:
        reader, beginning, move = self._reader, self._reader.resetting, self._move(actions)
        count_steps(self.count)
        self._actions.append(actions)
        seed_step(self._seed, len(self._actions), self.generators)
        self._show(step := reader.step(actions), beginning)
        costs = self._costs.of_batch(step.infos, self.playing, step.ended) if self._costs else None
        outcome = self._outcome(step.rewards * self.playing, step.ended, step.info, costs, move)
        self._longest = max(self._longest, int(self.state.steps[self.state.steps.argmax()]))
        self.state = self.state.restarted(outcome.ended)
        if reader.mode:
            self._overdue = (self._overdue | outcome.cut) & ~step.ended
        else:
            self._overdue = self._overdue | outcome.ended
        self.playing = ~(self._overdue | reader.resetting)
        return outcome

    def _show(self, step: VectorStep, beginning: np.ndarray) -> None:
        self.encoded, self.masks, self._observations = step.inputs, step.masks, step.observations
        if weights := self.weights:
            for copy in self.live.tolist():
                (weights.begin if beginning[copy] else weights.add)(copy, step.info(copy))
