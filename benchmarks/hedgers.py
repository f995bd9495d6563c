"""Ways to hedge `CVaR/Hedging-v0`, each as a function from a batch of observations to holdings.

pfhedge pins an old NumPy that it does not need: `pip install --no-deps pfhedge tqdm`.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import batch_space
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import ExpectedShortfall, Hedger, MultiLayerPerceptron
from torch import Tensor, nn

from torch_cvar import Evaluation

ENV, ALPHA, VOLATILITY, DAYS, COST = "cvar_envs:CVaR/Hedging-v0", 0.1, 0.2, 20, 0.005
JUDGING_SEED, TUNING_SEED = 10**9, 2 * 10**9

# It also gets each path's profit so far, and the day.
Hedge = Callable[[Tensor, Tensor], Tensor]


@torch.no_grad()
def judge(hedge: Hedge, paths: int, fee: float = 0, seed: int = JUDGING_SEED) -> Evaluation:
    """One seed gives every hedge the same prices."""
    envs, profits = gym.make_vec(ENV, paths, fee=fee), np.zeros(paths)
    seen, _ = envs.reset(seed=seed)
    for day in range(DAYS):
        progress = torch.from_numpy(np.c_[profits, np.full(paths, day)])
        seen, paid, *_ = envs.step(hedge(torch.from_numpy(seen), progress).reshape(-1).numpy())
        profits += paid
    return Evaluation.of(profits, ALPHA)


def delta_hedge(seen: Tensor, progress: Tensor) -> Tensor:
    """Black and Scholes's."""
    spread = VOLATILITY * seen[:, 1].sqrt()
    return torch.special.ndtr(seen[:, 0] / spread + spread / 2)


class Scaled(nn.Module):
    """pfhedge's own example feeds its network raw inputs, and ends behind the delta hedge."""

    def forward(self, seen: Tensor) -> Tensor:
        return (seen - torch.tensor([0, 0.04, 0.5])) / torch.tensor([0.04, 0.025, 0.3])


def deep_hedge(seed: int, epochs: int = 500, paths: int = 4000) -> Hedge:
    """pfhedge's, by backpropagation through the prices. A fixed fee would not change it."""
    torch.manual_seed(seed)
    option = EuropeanOption(BrownianStock(VOLATILITY, cost=COST), maturity=DAYS / 250)
    network = nn.Sequential(Scaled(), MultiLayerPerceptron(3, out_activation=nn.Sigmoid()))
    inputs = ["log_moneyness", "time_to_maturity", "prev_hedge"]
    hedger = Hedger(network, inputs, ExpectedShortfall(ALPHA))
    for share, lr in (0.7, 5e-3), (0.3, 1e-3):
        optimizer = torch.optim.Adam(hedger.parameters(), lr)
        count = round(share * epochs)
        hedger.fit(option, None, count, paths, optimizer=optimizer, verbose=False, validation=False)
    return lambda seen, progress: network(seen)


def beyond(target: Tensor, width: Any, holding: Tensor) -> Tensor:
    """Trade only to a target that is further off than the width."""
    return torch.where((target - holding).abs() > width, target, holding)


def with_best_threshold(hedge: Hedge, paths: int, fee: float) -> Hedge:
    """What a desk would do about a fee: skip the small trades. It is tuned on other paths."""

    def skipping(width: float) -> Hedge:
        return lambda seen, progress: beyond(hedge(seen, progress).flatten(), width, seen[:, 2])

    candidates = map(skipping, np.linspace(0, 0.48, 13).tolist())
    return max(candidates, key=lambda each: judge(each, paths, fee, TUNING_SEED).cvar)


class Band(gym.vector.VectorWrapper):
    """An action is a target and a width. A noisy holding would pay the fee every day."""

    def __init__(self, fee: float, copies: int = 500) -> None:
        super().__init__(gym.make_vec(ENV, copies, fee=fee))
        self.single_action_space = gym.spaces.Box(0, np.array([1, 0.5], dtype=np.float32))
        self.action_space = batch_space(self.single_action_space, copies)

    def reset(self, **options: Any) -> Any:
        self.seen, info = self.env.reset(**options)
        return self.seen, info

    def step(self, actions: np.ndarray) -> Any:
        holdings = beyond(*torch.from_numpy(actions).T, torch.from_numpy(self.seen[:, 2]))
        self.seen, *rest = self.env.step(holdings.numpy())
        return self.seen, *rest


def greedy(policy: nn.Module) -> Hedge:
    """A trained policy's, with or without `Band`."""

    def hedge(seen: Tensor, progress: Tensor) -> Tensor:
        actions = policy(seen, progress).mode
        return actions[:, 0] if actions.shape[1] == 1 else beyond(*actions.T, seen[:, 2])

    return hedge
