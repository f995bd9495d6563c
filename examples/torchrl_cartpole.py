"""A TorchRL environment and actor, with the CVaR loss. Needs the `torchrl` extra."""

import argparse

import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torch.distributions import Categorical
from torchrl.envs import ExplorationType, GymEnv
from torchrl.modules import ProbabilisticActor

from torch_cvar.integrations.torchrl import CVaRLoss


def main(iterations: int) -> list[float]:
    torch.manual_seed(0)
    env = GymEnv("CartPole-v1", categorical_action_encoding=True, max_episode_steps=100)
    env.set_seed(0)
    network = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))
    actor = ProbabilisticActor(
        TensorDictModule(network, in_keys=["observation"], out_keys=["logits"]),
        in_keys=["logits"],
        distribution_class=Categorical,
        default_interaction_type=ExplorationType.RANDOM,  # The gradient needs sampled actions.
    )
    loss_module = CVaRLoss(actor, alpha=0.25)
    optimizer = torch.optim.Adam(loss_module.parameters(), lr=0.03)
    history = []
    for iteration in range(iterations):
        with torch.no_grad():  # Each rollout runs to its episode's end.
            batch = torch.cat([env.rollout(100, actor) for _ in range(40)])
        result = loss_module(batch)
        optimizer.zero_grad()
        result["loss_objective"].backward()
        optimizer.step()
        history.append(result["cvar"].item())
        print(f"{iteration:3}  mean {result['mean']:5.1f}  CVaR {result['cvar']:5.1f}")
    return history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=20)
    main(parser.parse_args().iterations)
