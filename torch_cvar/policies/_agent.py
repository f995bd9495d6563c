"""Acting with a trained policy in your own loop."""

from itertools import compress
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from cvar_envs.wrappers import as_number
from torch_cvar._costs import Cost
from torch_cvar._errors import EnvError
from torch_cvar.environments import (
    Actions,
    CostReader,
    Encoder,
    SingleEnvsReader,
    Statistics,
    checked_info,
    meet_expectations,
)
from torch_cvar.policies._actor import Actor, plays_greedily
from torch_cvar.policies._capped import CappedPolicy
from torch_cvar.policies._inputs import PolicyInputs
from torch_cvar.policies._memory import memory_of
from torch_cvar.policies._modules import evaluating
from torch_cvar.policies._noise import ActionNoise
from torch_cvar.policies._state import EpisodeState, Move, costs_read_by


class Agent:
    """Plays a policy in one environment: it encodes observations, applies masks, and sums rewards.

    A run's result is played as it was chosen, and any other policy takes its likeliest action.
    `greedy` overrides that. Sampled actions come from torch's global generator. A policy that was
    trained under limits reads its costs from each step's `info`. One with a memory takes it
    that each of its actions was played.

    >>> from torch_cvar import CategoricalPolicy
    >>> env = gym.make("CartPole-v1")
    >>> agent = Agent(CategoricalPolicy(4, 2), env)
    >>> action = agent.start(*env.reset(seed=0))
    >>> observation, reward, terminated, truncated, info = env.step(action)
    >>> action = agent.step(observation, reward, info)
    """

    def __init__(
        self, policy: nn.Module, env: gym.Env[Any, Any], *, greedy: bool | None = None
    ) -> None:
        self._policy, self._noise = (
            policy,
            None if plays_greedily(policy, greedy) else ActionNoise(),
        )
        self._actions, encoder, statistics = (
            Actions(env.action_space),
            Encoder.of(env),
            Statistics(),
        )
        self._reader = SingleEnvsReader([env], encoder, self._actions)
        statistics.adopt(env)
        meet_expectations(policy, encoder, self._actions, statistics)
        self._actor = Actor(policy, self._actions)
        self._costs = CostReader(map(Cost, costs_read_by(policy)))
        given = (
            policy.limits.always_given.tolist()
            if isinstance(policy, CappedPolicy) and policy.limits
            else ()
        )
        self._needed = set(compress(self._costs.names, given))
        self._state: EpisodeState | None = None
        self._move: Move | None = None

    def start(self, observation: Any, info: dict[str, Any]) -> Any:
        """The first action of an episode, given what `reset` returned."""
        state = EpisodeState.start(1, len(self._costs), memory_of(self._policy))
        return self._act(observation, checked_info(info), state)

    def step(self, observation: Any, reward: Any, info: dict[str, Any]) -> Any:
        """The next action, given what the last one brought."""
        if self._state is None:
            raise RuntimeError("call start() at the beginning of each episode")
        info = checked_info(info)
        if missing := self._needed - info.keys():
            raise EnvError(
                f"the policy reads the cost {min(missing)!r}, which every training step had, "
                "but this info lacks it: pass the info of the step, with that key"
            )
        costs = self._costs.of_singles([info]) if self._costs else None
        return self._act(
            observation, info, self._state.after(as_number(reward), 1, costs, self._move)
        )

    def _act(self, observation: Any, info: dict[str, Any], state: EpisodeState) -> Any:
        self._state = state
        encoded, masks = self._reader.read([0], [observation], [info])
        inputs = PolicyInputs.of(encoded, masks, state, np.arange(1))
        with torch.no_grad(), evaluating(self._policy):
            chosen = self._actor.act(inputs, self._noise).actions
        self._move = encoded, self._actions.within_bounds(chosen)
        return self._actions.for_singles(chosen)[0]
