"""A stream of steps from copies that never stop, for learners that update within episodes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_cvar._errors import EnvError
from torch_cvar.environments import Environments, VectorReader, drawn_from, global_states, seeded
from torch_cvar.policies import Memory
from torch_cvar.risk import Warner
from torch_cvar.rollouts._collector import Act, collect, copies_of
from torch_cvar.rollouts._cuts import Cuts
from torch_cvar.rollouts._rollout import Rollout
from torch_cvar.rollouts._weights import Weights


class Stream:
    """Rollouts that follow on from one another, even across `state_dict` and a new process."""

    def __init__(
        self,
        envs: Environments,
        count: int,
        seed: int,
        max_steps: int | None,
        tilt: Any = None,
        memory: Memory | None = None,
    ) -> None:
        self.envs, self._cuts = envs, Cuts(envs, max_steps)
        self.count = 1 if envs.in_order else envs.fixed or count
        reader = envs.reader(self.count)
        weights = None if tilt is None else Weights(self.count, tilt, envs.conditions)
        if weights and isinstance(reader, VectorReader) and (envs.fixed or envs.native):
            raise EnvError(
                "a vector environment begins its later episodes without a tilt. Give a single "
                "one with sync or async copies, or train with gcvar"
            )
        self._copies = copies_of(
            reader, self.count, seed, self._cuts.step, weights, envs.costs, memory=memory
        )
        self.time_limit = max_steps or envs.time_limit
        self._started = False
        self._expected: np.ndarray | None = None  # The inputs, until the copies are restored.
        self._loaded = False

    def retilt(self, tilt: Any) -> None:
        """For the episodes that begin from now on, in a stream that was made with a tilt."""
        if self._copies.weights:
            self._copies.weights.tilt = tilt

    def collect(self, act: Act, enough: Callable[[int, int], bool], seed: int) -> Rollout:
        """Step all copies until `enough(steps, ended episodes)`, and at least once."""
        copies, taken, steps, episodes = self._copies, [], 0, 0
        with seeded(seed):
            before = global_states()
            self._prepare()
            for step in collect(copies, act):
                taken.append(step)
                steps += int(np.count_nonzero(step.outcome.valid))
                episodes += int(np.count_nonzero(step.outcome.ended))
                if steps and enough(steps, episodes):
                    break
            rollout = Rollout.of(taken, copies.inputs())
            copies.between_rollouts(self._cuts.horizon)
            self._watch_generators(before)
        if np.any([step.outcome.cut for step in taken]):
            self._cuts.reached()
        return rollout

    def interrupt(self) -> int:
        """Note that something else is about to use the environments, and give the cost in steps."""
        if not self._started or self._expected is not None:
            return 0
        self._expected = self._copies.encoded.copy()
        return self._copies.steps_to_restore()

    def state_dict(self) -> dict[str, Any]:
        if not self._started:
            return {}
        inputs = self._copies.encoded if self._expected is None else self._expected
        return self._copies.state_dict() | {"inputs": torch.tensor(inputs)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state:
            self._copies.load_state_dict(state)
            self._started, self._loaded, self._expected = True, True, state["inputs"].numpy()

    def _prepare(self) -> None:
        copies = self._copies
        if not self._started:
            copies.restart()
        elif self._expected is not None:
            before = copies.state
            with self.envs.statistics.frozen():
                copies.restore()
            repeated = np.array_equal(before.values, copies.state.values)
            if repeated and self.envs.statistics.state_dict():
                # They were scaled by earlier statistics.
                copies.encoded, copies.state = self._expected, before
            elif self._loaded and not (repeated and np.array_equal(self._expected, copies.encoded)):
                Warner()(
                    "The environment did not repeat its unfinished episodes from their seeds, so "
                    "the run goes on, but not exactly as an unbroken one would."
                )
        self._started, self._loaded, self._expected = True, False, None

    def _watch_generators(self, before: dict[str, Any]) -> None:
        known = self._copies.generators
        if new := [name for name in drawn_from(before) if name not in known]:
            known += new
            self._copies.restart()  # The episodes under way drew from it unseeded.
