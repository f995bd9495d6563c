import gymnasium as gym
import numpy as np
import pytest
import torch

from torch_cvar import conditional_value_at_risk


def returns_of(strategy, paths=200_000, **options):
    envs = gym.make_vec("cvar_envs:CVaR/Hedging-v0", paths, **options)
    observation, total, ended = envs.reset(seed=0)[0], 0, [False]
    while not ended[0]:
        observation, reward, ended, *_ = envs.step(strategy(*observation.T)[:, None])
        total = total + reward
    return total


def delta(log_price, years, holding):
    spread = 0.2 * np.sqrt(years)
    return torch.special.ndtr(torch.tensor(log_price / spread + spread / 2)).numpy()


def test_the_delta_hedge_has_its_published_tail():
    assert conditional_value_at_risk(returns_of(delta), 0.1) == pytest.approx(-0.0431, abs=2e-4)


def test_without_costs_any_hedge_loses_the_black_scholes_price():
    price = 2 * torch.special.ndtr(torch.tensor(0.3 * (5 / 250) ** 0.5 / 2)).item() - 1
    returns = returns_of(lambda *seen: seen[0] * 0 + 0.5, cost=0, volatility=0.3, days=5)
    assert returns.mean() == pytest.approx(-price, abs=1e-4)


def test_only_a_change_of_holding_is_charged():
    def buy_once(log_price, years, holding):
        return np.where(holding > 0, holding, 0.3)

    returns = returns_of(buy_once, 2, volatility=0, cost=0.01, fee=0.5)
    assert returns == pytest.approx(-0.503)


@pytest.mark.parametrize("action", [[1.1], [np.nan], [0.1, 0.2]])
def test_a_bad_holding_is_refused(action):
    env = gym.make("cvar_envs:CVaR/Hedging-v0").unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match="actions"):
        env.step(action)
