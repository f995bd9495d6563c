"""REINFORCE on CartPole, turned into CVaR optimisation by its loss alone."""

import argparse

import gymnasium as gym
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torch_cvar import CVaRSurrogateLoss


def play(envs: gym.vector.VectorEnv, policy: nn.Module, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """One whole episode in each copy: padded log-probabilities, returns, and the padding's mask."""
    observations, _ = envs.reset(seed=seed)
    log_probs, masks = [], []
    alive, returns = torch.ones(envs.num_envs, dtype=torch.bool), torch.zeros(envs.num_envs)
    while alive.any():
        choice = Categorical(logits=policy(torch.tensor(observations)))
        actions = choice.sample()
        observations, rewards, terminated, truncated, _ = envs.step(actions.numpy())
        log_probs.append(choice.log_prob(actions))
        masks.append(alive)
        returns += alive * torch.tensor(rewards)
        alive = alive & ~torch.tensor(terminated | truncated)
    return torch.stack(log_probs, 1), returns, torch.stack(masks, 1)


def main(iterations: int) -> list[float]:
    torch.manual_seed(0)
    envs = gym.make_vec("CartPole-v1", num_envs=200)
    policy = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))
    optimizer = torch.optim.Adam(policy.parameters(), lr=0.02)
    criterion = CVaRSurrogateLoss(alpha=0.2)
    history = []
    for iteration in range(iterations):
        log_probs, returns, mask = play(envs, policy, seed=iteration)
        loss = criterion(log_probs, returns, mask)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        history.append(criterion.stats.cvar)
        print(f"{iteration:3}  mean {criterion.stats.mean:5.1f}  CVaR {history[-1]:5.1f}")
    return history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=40)
    main(parser.parse_args().iterations)
