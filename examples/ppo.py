"""PPO in one file, for discrete or continuous actions, with the CVaR as its objective.

    python examples/ppo.py --env CVaR/Betting-v0 --alpha 0.2 --total-steps 1000000

docs/integrations.md shows the few lines that differ from risk-neutral PPO.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import tyro
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal

import cvar_envs  # noqa: F401 (it registers the CVaR/ ids)
from torch_cvar import CVaRVectorWrapper, Evaluation, evaluate_policy


@dataclass
class Settings:
    env: str = "CVaR/Betting-v0"
    alpha: float = 0.2
    total_steps: int = 1_000_000
    seed: int = 0
    copies: int = 16
    rollout_steps: int = 128
    epochs: int = 6
    minibatch_size: int = 256
    lr: float = 1e-3
    clip: float = 0.2
    entropy: float = 0.05  # It falls to zero, as the step size does.
    episodes: int = 2000  # To judge the trained policy.


class Actor(nn.Module):
    """A softmax over a Discrete space, or a Gaussian in units of half a Box's range."""

    def __init__(self, inputs: int, space: Any) -> None:
        super().__init__()
        self.space, self.discrete = space, isinstance(space, gym.spaces.Discrete)
        outputs = int(space.n if self.discrete else np.prod(space.shape))
        layers = nn.Linear(inputs, 64), nn.Linear(64, 64), nn.Linear(64, outputs)
        for layer, gain in zip(layers, (2**0.5, 2**0.5, 0.01), strict=True):
            nn.init.orthogonal_(layer.weight, gain)
            nn.init.zeros_(layer.bias)
        self.network = nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])
        self.log_std = nn.Parameter(torch.zeros(outputs))

    def forward(self, observations: Tensor) -> Distribution:
        outputs = self.network(observations)
        if self.discrete:
            return Categorical(logits=outputs, validate_args=False)
        return Independent(Normal(outputs, self.log_std.exp(), False), 1, False)

    def penalty(self, policy: Distribution, entropy: float) -> Tensor:
        """An entropy bonus, and for a Gaussian a loss on a mean past a bound."""
        bonus = entropy * policy.entropy().mean()
        if self.discrete:
            return -bonus
        # A Gaussian's entropy has no upper limit, so the whole bonus would keep raising its noise.
        return (policy.mean.abs() - 1).relu().square().mean() - 0.2 * bonus

    def for_env(self, actions: Tensor) -> np.ndarray:
        if self.discrete:
            return actions.numpy() + self.space.start
        shares = (actions.numpy().reshape(-1, *self.space.shape) + 1) / 2
        low, high = self.space.low, self.space.high
        return (low + shares * (high - low)).clip(low, high)

    @torch.no_grad()
    def greedy(self, observations: np.ndarray) -> np.ndarray:
        """For a batch of observations."""
        return self.for_env(self(torch.from_numpy(observations)).mode)


def print_some(update: int, figures: dict[str, float]) -> None:
    if update % 20 == 0:
        print(
            f"{update:5}", *(f"{name} {value:9.4g}" for name, value in figures.items()), sep="   "
        )


def train(envs: Any, settings: Settings, log: Callable[..., Any] = print_some) -> tuple[Actor, Any]:
    """Gives the actor, and the environments whose observations it needs."""
    torch.manual_seed(settings.seed)
    envs = CVaRVectorWrapper(envs, settings.alpha, settings.total_steps)
    actor = Actor(envs.single_observation_space.shape[0], envs.single_action_space)
    optimizer = torch.optim.Adam(actor.parameters(), settings.lr, eps=1e-5, fused=True)
    updates = settings.total_steps // (envs.num_envs * settings.rollout_steps)
    observation, _ = envs.reset(seed=settings.seed * envs.num_envs)

    for update in range(updates):
        remaining = 1 - update / updates
        optimizer.param_groups[0]["lr"] = settings.lr * remaining
        rollout = []
        for _ in range(settings.rollout_steps):
            seen = torch.as_tensor(observation, dtype=torch.float32)
            with torch.no_grad():
                action = actor(seen).sample()
            observation, *_ = envs.step(actor.for_env(action))
            rollout.append((seen, action))
        observations, actions = map(torch.stack, zip(*rollout, strict=True))
        advantages, valid = envs.advantages()
        observations, actions, advantages = observations[valid], actions[valid], advantages[valid]

        with torch.no_grad():
            log_probs = actor(observations).log_prob(actions)
        parts = max(1, round(len(actions) / settings.minibatch_size))
        for _ in range(settings.epochs):
            for rows in torch.randperm(len(actions)).tensor_split(parts):
                policy = actor(observations[rows])
                ratios = (policy.log_prob(actions[rows]) - log_probs[rows]).exp()
                clipped = ratios.clamp(1 - settings.clip, 1 + settings.clip)
                surrogate = torch.minimum(ratios * advantages[rows], clipped * advantages[rows])
                loss = actor.penalty(policy, settings.entropy * remaining) - surrogate.mean()
                optimizer.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(actor.parameters(), 0.5)
                optimizer.step()
        log(update, envs.scalars())

    envs.eval()
    return actor, envs


def main(settings: Settings) -> Evaluation:
    torch.set_num_threads(1)
    actor, envs = train(gym.make_vec(settings.env, settings.copies), settings)
    result = evaluate_policy(
        actor.greedy,
        lambda: envs.wrap_single(gym.make(settings.env)),
        settings.alpha,
        settings.episodes,
        batched=True,
    )
    print(f"Greedy play has a mean of {result.mean:.4g}, and a CVaR of {result.cvar:.4g}")
    return result


if __name__ == "__main__":
    main(tyro.cli(Settings))
