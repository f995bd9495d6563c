"""Acting with a trained policy in your own loop."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from cvar_envs.wrappers import as_number
from torch_cvar.interface import (
    Actions,
    Encoder,
    Singles,
    Statistics,
    as_array,
    checked_info,
    meet_expectations,
)
from torch_cvar.sampling._autograd import as_inputs, evaluating, like_policy, on_device


class Agent:
    """Plays a policy in one environment: it encodes observations, applies masks, and sums rewards.

    >>> from torch_cvar import CategoricalPolicy
    >>> env = gym.make("CartPole-v1")
    >>> agent = Agent(CategoricalPolicy(4, 2), env)
    >>> action = agent.start(*env.reset(seed=0))
    >>> observation, reward, terminated, truncated, info = env.step(action)
    >>> action = agent.step(observation, reward, info)
    """

    def __init__(self, policy: nn.Module, env: gym.Env[Any, Any], *, greedy: bool = False) -> None:
        self._policy, self._greedy = policy, greedy
        self._actions = Actions(env.action_space)
        encoder = Encoder.of(env)
        self._reader, statistics = Singles([env], encoder, self._actions), Statistics()
        statistics.adopt(env)
        meet_expectations(policy, encoder, self._actions, statistics)
        self._progress: list[float] | None = None

    def start(self, observation: Any, info: dict[str, Any]) -> Any:
        """The first action of an episode, given what `reset` returned."""
        self._progress = [0.0, 0.0]
        return self._act(observation, info)

    def step(self, observation: Any, reward: Any, info: dict[str, Any]) -> Any:
        """The next action, given what the last one brought."""
        if self._progress is None:
            raise RuntimeError("call start() at the beginning of each episode")
        self._progress = [self._progress[0] + as_number(reward), self._progress[1] + 1]
        return self._act(observation, info)

    @torch.no_grad()
    def _act(self, observation: Any, info: dict[str, Any]) -> Any:
        like = like_policy(self._policy)
        rows, allowed = self._reader.read([0], [observation], [checked_info(info)])
        masks = None if allowed is None else torch.from_numpy(allowed).to(like.device)
        inputs, progress = (
            as_inputs(rows, self._policy),
            on_device(np.array([self._progress]), like),
        )
        with evaluating(self._policy):
            distribution = self._actions.of(self._policy, inputs, progress, masks)
        chosen = distribution.mode if self._greedy else distribution.sample()
        self._actions.check(as_array(distribution.log_prob(chosen)), rows, allowed)
        return self._actions.for_singles(as_array(chosen))[0]
