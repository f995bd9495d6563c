"""The figures of costs, for any policy."""

import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import DictInfoToList
from hypothesis import given, strategies as st
from scipy.stats import binom

from torch_cvar import CategoricalPolicy, EpisodeSampler, compare, evaluate_policy
from torch_cvar._costs import plain_limits
from torch_cvar._errors import EnvError, OptionError
from torch_cvar.cli import main
from torch_cvar.policies import Decision
from torch_cvar.rollouts import Stream
from toy_costs import DEFAULT, LOANS, Lender, lend, refuse, upper_cvar

pytestmark = pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
TRUE_CVAR = binom.ppf(np.linspace(0.9, 1, 100_001)[:-1] + 5e-7, LOANS, DEFAULT).mean()


class Counting(Lender):
    """Its costs are 1, 2, 3 and so on, and its episodes are of random length."""

    def step(self, action):
        observation, *_ = super().step(action)
        return observation, 1, self.np_random.random() < 0.3, False, {"losses": self.steps}


class SixValues(Lender):
    def step(self, action):
        observation, reward, *ends, info = super().step(action)
        return observation, reward, info.pop("losses"), *ends, info


def with_cost(value):
    class Odd(Lender):
        def step(self, action):
            return *super().step(action)[:4], {"losses": value}

    return Odd


def vector(mode, make=Counting):
    return SyncVectorEnv([make] * 3, autoreset_mode=mode)


FORMS = {mode.name: partial(vector, mode) for mode in AutoresetMode} | {"single": Counting}
FORMS["lists"] = lambda: DictInfoToList(vector(AutoresetMode.SAME_STEP))


def test_the_figures_are_those_of_the_highest_sums():
    cost = evaluate_policy(lend, Lender, 0.1, 2000, costs=["losses"]).costs["losses"]
    assert cost.cvar == pytest.approx(upper_cvar(cost.values.numpy(), 0.1))
    assert cost.cvar_interval[0] < TRUE_CVAR < cost.cvar_interval[1]
    assert cost.mean_interval[0] < LOANS * DEFAULT < cost.mean_interval[1]
    assert (cost.var, cost.limit, cost.verdict) == (2, None, None)


@pytest.mark.parametrize("form", FORMS)
def test_every_step_counts_once_in_episodes_and_in_streams(form):
    with EpisodeSampler(FORMS[form], CategoricalPolicy(1, 2), costs=["losses"]) as sampler:
        episodes = sampler.sample(20, seed=0)
        rollout = Stream(sampler.envs, 3, 0, None).collect(
            lambda seen: Decision(np.ones((len(seen.copies), 1), int), np.zeros(len(seen.copies))),
            lambda steps, _: steps > 100,
            0,
        )
    assert (
        episodes.costs["losses"].tolist()
        == (episodes.lengths * (episodes.lengths + 1) / 2).tolist()
    )
    last = rollout.finished()
    assert last.costs[:, 0].tolist() == (last.steps * (last.steps + 1) / 2).tolist() != []


@pytest.mark.parametrize(
    "env",
    [
        partial(Lender, rare_key=True),
        partial(vector, AutoresetMode.SAME_STEP, partial(Lender, rare_key=True)),
        SixValues,
        lambda: gym.make(gym.envs.registration.EnvSpec("Six", SixValues, max_episode_steps=50)),
    ],
)
def test_other_ways_to_give_a_cost_give_the_same_sums(env):
    name = "losses" if isinstance(env, partial) else "cost"
    plain = evaluate_policy(lend, Lender, 0.5, 30, costs=["losses"]).costs["losses"]
    other = evaluate_policy(lambda x: np.ones(len(x), int), env, 0.5, 30, batched=True, costs=name)
    assert other.costs[name].values.equal(plain.values)


def test_a_key_that_never_appears_is_an_error_that_lists_the_others():
    with pytest.raises(EnvError, match=r"'loss' never appeared.*'loans', 'losses'. Try 'losses'"):
        evaluate_policy(lend, Lender, 0.5, 20, costs=["loss"])
    careful = evaluate_policy(refuse, partial(Lender, rare_key=True), 0.5, 20, costs=["losses"])
    assert careful.costs["losses"].cvar == 0


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "NaN or infinite"),
        (None, "one number"),
        ("3", "one number"),
        ([1, 2], "one number"),
    ],
)
def test_a_cost_must_be_one_finite_number(value, message):
    with pytest.raises(EnvError, match=message):
        evaluate_policy(lend, with_cost(value), 0.5, 20, costs=["losses"])


@pytest.mark.parametrize(
    ("rule", "limit", "verdict"),
    [
        (lend, 3, "met"),
        (lend, TRUE_CVAR, "cannot tell"),
        (lend, 2, "not met"),
        (lend, (1, 1.0), "met"),
        (lend, (0.6, 1.0), "not met"),
        (refuse, 0, "met"),
        (refuse, (0.02, 1.0), "met"),
        (refuse, (0.001, 1.0), "cannot tell"),  # 400 episodes could miss so rare an event.
    ],
)
def test_a_limit_is_judged_by_the_whole_interval(rule, limit, verdict):
    result = evaluate_policy(rule, Lender, 0.1, 400, limits={"losses": limit})
    assert result.costs["losses"].verdict == verdict


def test_one_cost_breaks_a_limit_of_zero():
    calls = iter(range(10**6))
    result = evaluate_policy(lambda _: int(next(calls) == 9), Lender, 0.1, 400, limits={"loans": 0})
    assert result.costs["loans"].verdict == "not met"


def test_a_comparison_and_the_worst_episodes_have_the_costs():
    found = compare(lend, refuse, Lender, 0.1, 300, costs=["losses"])
    gap, result = found.costs["losses"], found.baseline
    assert (gap.verdict, gap.cvar_difference) == ("safer", -result.costs["losses"].cvar)
    assert gap.cvar_interval[0] < -TRUE_CVAR < gap.cvar_interval[1]
    (worst,) = result.worst(1, by="losses")
    assert worst["costs"]["losses"] == result.costs["losses"].values.max()
    assert result.replay(worst["id"]).costs_so_far["losses"][-1] == worst["costs"]["losses"]
    json.dumps(found.as_dict())


def test_repeated_flags_lose_no_limit(capsys):
    words = ["evaluate", "toy_costs:lend", "--env", "toy_costs:Lender", "--episodes", "200"]
    words += ["--limit", "losses=9", "--json", "--limit=loans=7@100%", "--alpha", "10%"]
    assert main(words) == 0
    costs = json.loads(capsys.readouterr().out)["costs"]
    assert {k: (v["alpha"], v["verdict"]) for k, v in costs.items()} == {
        "losses": (0.1, "met"),
        "loans": (1, "not met"),
    }


@given(st.from_regex(r"[a-z][a-z_/.]*", fullmatch=True), st.floats(-1e9, 1e9), st.integers(1, 100))
def test_a_typed_limit_is_read_as_it_was_written(name, limit, percent):
    assert plain_limits([f"{name}={limit}@{percent}%"]) == {name: [limit, percent / 100]}
    assert plain_limits({name: limit}) == plain_limits(f"{name} <= {limit}") == {name: [limit]}


@pytest.mark.parametrize(
    "given",
    [
        "a",
        "a=",
        "a>=1",
        "a=1,b=2",
        "a=1,5",
        "a=nan",
        "a=1@5",
        ["a=1", "a=2"],
        {"a": None},
        {"a": (1, 2, 3)},
    ],
)
def test_an_unclear_limit_is_refused(given):
    with pytest.raises(OptionError):
        plain_limits(given)
