"""A stream of steps from copies that never stop, for learners that update within episodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_cvar.importance import Drawn
from torch_cvar.interface import Environments, drawn_from, global_states, seeded
from torch_cvar.risk import Warner
from torch_cvar.sampling._cuts import Cuts

# Given inputs, each episode's (return, steps) so far and any masks, it gives a row of actions each.
Act = Callable[[np.ndarray, np.ndarray, np.ndarray | None], np.ndarray]


class Experience(NamedTuple):
    """T steps of n copies, but for what they saw and did."""

    progress: np.ndarray  # (T + 1, n, 2): the return and the steps so far, before each step
    rewards: np.ndarray  # (T, n)
    ended: np.ndarray  # (T, n)
    counted: np.ndarray  # (T, n): false where a vector environment only reset the copy
    log_weights: np.ndarray | None = None  # (T, n): log(f / g) of the episode, to each step's end

    def finished(self) -> np.ndarray:
        """The (return, length) of each episode that ended, in order."""
        last = np.stack([self.rewards[self.ended], np.ones(self.ended.sum())], 1)
        return self.progress[:-1][self.ended] + last


class Rollout(NamedTuple):
    experience: Experience
    inputs: np.ndarray  # (T + 1, n, ...)
    masks: np.ndarray | None  # (T + 1, n, logits)
    actions: np.ndarray  # (T, n, width)
    drawn: Drawn | None  # The episodes that ended, if they were tilted.


class Stream:
    """Rollouts that follow on from one another, even across `state_dict` and a new process."""

    def __init__(
        self, envs: Environments, count: int, seed: int, max_steps: int | None, tilt: Any = None
    ) -> None:
        self.envs, self._cuts = envs, Cuts(envs, max_steps)
        self._copies = envs.copies(count, seed, self._cuts.step, tilt)
        self.time_limit = max_steps or envs.time_limit
        self.count = self._copies.count
        self._started = False
        self._expected: np.ndarray | None = None  # The inputs, while the copies await a replay.
        self._loaded = False

    def retilt(self, tilt: Any) -> None:
        """For the episodes that begin from now on, in a stream that was made with a tilt."""
        if self._copies.weights:
            self._copies.weights.tilt = tilt

    def collect(self, act: Act, enough: Callable[[int, int], bool], seed: int) -> Rollout:
        """Step all copies until `enough(steps, ended episodes)`, and at least once."""
        copies, seen, done, weighed = self._copies, [], [], []
        steps = episodes = 0
        with seeded(seed):
            before = global_states()
            self._prepare()
            while True:
                progress = np.empty((self.count, 2))
                progress[:, 0], progress[:, 1] = copies.returns, copies.steps
                seen.append(self._legal(copies.inputs.copy(), progress, copies.masks))
                if steps and enough(steps, episodes):
                    break
                actions, counted = act(*seen[-1]), copies.playing
                rewards, ended, cut = copies.step(actions)
                done.append((actions, rewards, ended, counted, cut))
                if copies.weights:
                    weighed.append(copies.weighed)
                steps, episodes = (
                    steps + int(np.count_nonzero(counted)),
                    episodes + int(np.count_nonzero(ended)),
                )
            copies.between_rollouts(self._cuts.horizon)
            self._watch_generators(before)
        inputs, progresses, masks = zip(*seen, strict=True)
        actions, rewards, ended, counted, cut = map(np.array, zip(*done, strict=True))
        if cut.any():
            self._cuts.reached()
        experience = Experience(np.array(progresses), rewards, ended, counted)
        drawn = None
        if weighed:
            logs, draws = map(np.array, zip(*weighed, strict=True))
            experience = experience._replace(log_weights=logs)
            drawn = Drawn(draws[ended], experience.finished()[:, 0], logs[ended])
        return Rollout(experience, np.array(inputs), _stacked(masks), actions, drawn)

    def interrupt(self) -> None:
        """Note that something else is about to use the environments."""
        if self._started and self._expected is None:
            self._expected = self._copies.inputs.copy()

    def state_dict(self) -> dict[str, Any]:
        if not self._started:
            return {}
        inputs = self._copies.inputs if self._expected is None else self._expected
        return self._copies.state_dict() | {"inputs": torch.tensor(inputs)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state:
            self._copies.load_state_dict(state)
            self._started, self._loaded, self._expected = True, True, state["inputs"].numpy()

    def _legal(self, inputs: np.ndarray, progress: np.ndarray, masks: np.ndarray | None) -> Any:
        """A copy that is only being reset shows an ended episode, which may hold anything."""
        if np.count_nonzero(self._copies.playing) < self.count:
            idle = ~self._copies.playing
            inputs[idle] = 0
            if masks is not None:
                masks[idle & ~masks.any(1)] = True
        return inputs, progress, masks

    def _prepare(self) -> None:
        copies = self._copies
        if not self._started:
            copies.restart()
        elif self._expected is not None:
            returns, steps = copies.returns.copy(), copies.steps.copy()
            with self.envs.statistics.frozen():
                copies.replay()
            repeated = np.array_equal(returns, copies.returns) and (steps == copies.steps).all()
            if repeated and self.envs.statistics.state_dict():
                copies.inputs = self._expected  # They were scaled by earlier statistics.
            elif self._loaded and not (repeated and np.array_equal(self._expected, copies.inputs)):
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


def _stacked(masks: tuple[np.ndarray | None, ...]) -> np.ndarray | None:
    """An environment may give a mask on some steps only."""
    some = next((mask for mask in masks if mask is not None), None)
    return (
        None if some is None else np.array([np.ones_like(some) if m is None else m for m in masks])
    )
