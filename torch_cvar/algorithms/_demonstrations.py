"""Episodes in which a rule is asked for its action at every step, whichever action is played."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch

from torch_cvar._errors import PolicyError
from torch_cvar.environments import OutOfSteps, StepMeter, derived_seed
from torch_cvar.policies import Decision, EpisodeState, Memory, PolicyInputs, plays_greedily
from torch_cvar.rollouts import Act, EpisodeSampler, Request, Step

Played = Callable[[PolicyInputs, np.ndarray], np.ndarray]  # Given the rule's actions.


class Demonstrations(NamedTuple):
    """A row for each step."""

    encoded: np.ndarray  # With any summaries.
    states: np.ndarray  # The values of an `EpisodeState`.
    masks: np.ndarray | None
    actions: np.ndarray  # The rule's, as `Actions` lays them out.
    finished: np.ndarray  # (return, length), with a row for each episode that ended


class Demonstrator:
    """Plays a rule's episodes, and keeps their steps."""

    def __init__(self, rule: EpisodeSampler, seed: int, memory: Memory | None) -> None:
        """`memory` is that of the policy that will imitate it."""
        self._rule, self._seed, self._batches, self._memory = rule, seed, 0, memory
        self._greedy = plays_greedily(rule.policy, None)
        self._seen: list[PolicyInputs] = []
        self._actions: list[np.ndarray] = []
        self._finished = [np.zeros((0, 2))]
        self.steps = 0

    def play_until(self, steps: int, played: Played | None = None) -> None:
        """Until it has taken this many steps in all. Without `played`, the rule's actions are."""

        def amend(act: Act) -> Act:
            def amended(inputs: PolicyInputs) -> Decision:
                own = self._rule.envs.actions.within_bounds(act(inputs).actions)
                return Decision(played(inputs, own) if played else own, signals={"rule": own})

            return amended

        with StepMeter(steps - self.steps) as meter, suppress(OutOfSteps):
            while True:
                # Batches are sized to fit, or the last would show only how episodes begin.
                lengths = np.vstack(self._finished)[:, 1]
                fitting = (meter.limit - meter.steps) / lengths.mean() if len(lengths) else 1
                count = int(np.clip(fitting, 1, 4 * len(lengths) + 1))
                self._batches += 1
                seed = derived_seed(self._seed, self._batches)
                request = Request(
                    count, seed, self._greedy, watch=self._keep, amend=amend, memory=self._memory
                )
                with torch.no_grad():
                    self._rule.player.play(request)
        self.steps += meter.steps

    def shown(self) -> Demonstrations:
        """All steps so far, but those at which the rule chose a masked action."""
        encoded = np.concatenate([each.encoded for each in self._seen])
        states = np.concatenate([each.state.values for each in self._seen])
        actions, finished = np.concatenate(self._actions), np.vstack(self._finished)
        if all(each.masks is None for each in self._seen):
            return Demonstrations(encoded, states, None, actions, finished)
        sizes = self._rule.envs.actions.sizes
        masks = np.concatenate(
            [
                np.ones((len(each.encoded), sum(sizes)), bool) if each.masks is None else each.masks
                for each in self._seen
            ]
        )
        chosen = actions[:, : len(sizes)].astype(np.intp) + np.cumsum([0, *sizes])[:-1]
        if not (legal := np.take_along_axis(masks, chosen, 1).all(1)).any():
            raise PolicyError("the rule of --init-from took only masked actions")
        return Demonstrations(encoded[legal], states[legal], masks[legal], actions[legal], finished)

    def _keep(self, step: Step) -> None:
        inputs, decision, outcome = step
        encoded, masks, state, copies, *_ = inputs.summarized() if self._memory else inputs
        self._seen.append(PolicyInputs(encoded.copy(), masks, EpisodeState(state.values), copies))
        self._actions.append(decision.signals["rule"])
        if outcome.ended.any():
            self._finished.append(step.finished().values[:, :2])
