import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import stats

from torch_cvar import (
    CategoricalPolicy,
    CVaRSurrogateLoss,
    CVaRWarning,
    EpisodeSampler,
    Evaluation,
    evaluate,
)
from torch_cvar.evaluation import difference
from toy_conditions import Echo

pytestmark = pytest.mark.filterwarnings("error::torch_cvar.CVaRWarning")


def sampler(conditions, **options):
    return EpisodeSampler(Echo, CategoricalPolicy(1, 2), conditions=conditions, **options)


def weighted(conditions, alpha, pay=None, count=2000):
    with sampler(conditions, env_kwargs={"pay": pay} if pay else {}) as playing:
        return evaluate(playing, count, alpha, seed=0, importance_sampling=True)


def normal_cvar(alpha):
    return -stats.norm.pdf(stats.norm.ppf(alpha)) / alpha


def test_a_tail_of_one_in_ten_thousand_from_two_thousand_episodes():
    result = weighted("z=Normal(0, 1), idle=Uniform(0, 1)", 1e-4)
    low, high = result.cvar_interval
    assert low < normal_cvar(1e-4) < high < low + 0.1
    assert result.var_interval[0] < stats.norm.ppf(1e-4) < result.var_interval[1]
    assert result.mean_interval[0] < 0 < result.mean_interval[1]
    assert result.returns.mean() < -1
    z, idle = result.tail_conditions()
    assert (z["all"], z["tail"]) == pytest.approx((0, stats.norm.ppf(5e-5)), abs=0.1)
    assert idle["tail"] == pytest.approx(0.5, abs=0.1)


def test_a_disaster_that_needs_two_rare_faults():
    def pay(options, random):
        return random.normal() - 1000 * options["pump"] * (options["valve"] == 2)

    result = weighted("pump=Bernoulli(0.01), valve=Categorical([0.5, 0.48, 0.02])", 1e-4, pay)
    assert result.cvar_interval[0] < -1000 + normal_cvar(0.5) < result.cvar_interval[1]
    shares = {row["condition"]: (row["all"], row["tail"]) for row in result.tail_conditions()}
    assert shares["pump = 1"] == pytest.approx((0.01, 1))
    assert shares["valve = 1"] == pytest.approx((0.48, 0))
    assert result.worst(1)[0]["conditions"] == {"pump": 1, "valve": 2}


@pytest.mark.parametrize(("chance", "depth"), [(5e-4, 100), (5e-4, 8), (2e-3, 100)])
def test_the_interval_covers_though_ordinary_episodes_may_fill_part_of_the_tail(chance, depth):
    def shortfall(cap):
        parts = (1 - chance, cap), (chance, cap + depth)
        return sum(p * (gap * stats.norm.cdf(gap) + stats.norm.pdf(gap)) for p, gap in parts)

    caps = np.linspace(-depth - 3, 0, 20_000)
    truth, random, covered = (caps - shortfall(caps) / 0.001).max(), np.random.default_rng(0), 0
    for _ in range(200):
        hit = random.random(2000) < 0.5
        logs = np.log(2 * np.where(hit, chance, 1 - chance))
        result = Evaluation.of(random.normal(size=2000) - depth * hit, 0.001, log_weights=logs)
        covered += result.cvar_interval[0] < truth < result.cvar_interval[1]
    assert covered >= 183


def test_weights_of_one_change_nothing():
    returns = torch.randn(2000, dtype=torch.float64)
    plain, same = (Evaluation.of(returns, 0.1, log_weights=w) for w in (None, torch.zeros(2000)))
    for name in "mean", "var", "cvar", "mean_interval", "cvar_interval":
        assert getattr(same, name) == pytest.approx(getattr(plain, name))
    assert same.var_interval == pytest.approx(plain.var_interval, abs=0.02)
    shifted = Evaluation.of(returns + 1, 0.1, log_weights=torch.zeros(2000))
    assert difference(shifted, plain).cvar_interval == pytest.approx((1, 1))
    with pytest.raises(ValueError, match="average about 1"):
        Evaluation.of(returns, 0.1, log_weights=torch.full((2000,), -10.0))


def test_conditions_that_do_nothing_cost_little_and_are_reported():
    def noise(options, random):
        return 0 * options["z"] * options["fault"] + random.normal()

    conditions = "z=Normal(0, 1), fault=Bernoulli(0.001)"
    with pytest.warns(CVaRWarning, match=r"\(z, fault\) do not seem to affect"):
        weights = weighted(conditions, 0.05, noise).weights()
    assert weights.sum() ** 2 / (weights @ weights) > len(weights) / 1.5
    with pytest.warns(CVaRWarning, match="sample size has collapsed|do not seem") as caught:
        weighted(conditions, 1e-4, noise, 500)
    assert len(caught) == 2


def test_the_weighted_gradient_is_the_true_one():
    """Action 1 halves a loss of 10 that comes once in 2,000, so the CVaR at 0.001 is -5 + 2.5 p."""

    class Halving(Echo):
        def step(self, action):
            return np.zeros(1), -self.options["hit"] * (10 - 5 * action), True, False, {}

    policy, criterion = torch.nn.Linear(1, 2), CVaRSurrogateLoss(0.001)
    torch.nn.init.zeros_(policy.bias)
    with EpisodeSampler(Halving, policy, conditions="hit=Bernoulli(0.0005)") as playing:
        assert playing.sample(100, 0).conditions["hit"].sum() == 0
        episodes = playing.sample(6000, 1, tilt=playing.fit_tilt(criterion, 400, 0))
    criterion(episodes.log_probs, episodes.returns, log_weights=episodes.log_weights).backward()
    assert episodes.conditions["hit"].sum() > 2000
    assert -policy.bias.grad[1] == pytest.approx(2.5 / 4, rel=0.15)


def test_subprocesses_draw_what_plain_copies_do():
    batches = []
    for kind in "sync", "async":
        with sampler("z=Gamma(2, 1)", vectorization=kind, num_envs=2) as playing:
            batches.append(playing.sample(6, 0, tilt=[1.0, 0.0]))
    assert batches[0].returns.equal(batches[1].returns)
    assert batches[0].log_weights.equal(batches[1].log_weights)
    assert batches[1].returns.tolist() == pytest.approx(batches[1].conditions["z"].tolist())


def test_what_cannot_be_weighted_is_refused():
    with pytest.raises(ValueError, match="needs --conditions"):
        evaluate(sampler(None), importance_sampling=True)
    with pytest.raises(ValueError, match="one that fit_tilt gave"):
        sampler("z=Normal(0, 1)").sample(1, tilt=0.5)
    with pytest.raises(ValueError, match="vector environment cannot be given"):
        EpisodeSampler(gym.make_vec("CartPole-v1"), CategoricalPolicy(4, 2), conditions="z=Chi2(1)")


def test_a_handful_of_light_episodes_gives_way_to_plain_ones():
    with sampler("z=Normal(0, 1)") as playing, pytest.warns(CVaRWarning) as caught:
        results = [evaluate(playing, 1, 1e-4, seed=s, importance_sampling=True) for s in range(24)]
    assert any("plain ones are used" in str(each.message) for each in caught)
    assert {result.log_weights is None for result in results} == {True, False}
