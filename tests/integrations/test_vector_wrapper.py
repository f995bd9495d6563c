"""`CVaRVectorWrapper` in a loop of the user's own."""

import io
import runpy
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from hypothesis import given, settings, strategies as st

from runs import ROOT
from torch_cvar import CVaRVectorWrapper, CVaRWarning, evaluate_policy
from torch_cvar._errors import EnvError
from toy_envs import AnySpaces, Countdown, Endless, Gamble, Masked, Scripted

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "ppo.py"))


def wrapped(make=Countdown, count=4, mode=AutoresetMode.NEXT_STEP, total_steps=10_000, **options):
    envs = SyncVectorEnv([make] * count, autoreset_mode=mode)
    return CVaRVectorWrapper(envs, options.pop("alpha", 0.2), total_steps, **{"seed": 0} | options)


def play(envs, steps, random=None):
    """Each step's outputs and actions, resetting copies where the mode leaves that to us."""
    rows = []
    for _ in range(steps):
        actions = (
            np.zeros(envs.num_envs, int)
            if random is None
            else random.integers(2, size=envs.num_envs)
        )
        rows.append((*envs.step(actions), actions))
        ended = rows[-1][2] | rows[-1][3]
        if envs.unwrapped.autoreset_mode is AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    return rows


def trained(envs, rollouts=12, steps=32):
    envs.reset(seed=0)
    for number in range(rollouts):
        play(envs, steps, np.random.default_rng(number))
        envs.advantages()
    return envs


@settings(max_examples=20)
@given(st.sampled_from(AutoresetMode), st.lists(st.integers(1, 40), min_size=1, max_size=5))
def test_it_passes_steps_through_and_counts_whole_episodes(mode, lengths):
    envs, plain = wrapped(mode=mode), SyncVectorEnv([Countdown] * 4, autoreset_mode=mode)
    envs.reset(seed=3), plain.reset(seed=3)
    so_far, returns = np.zeros(4), []
    for length in lengths:
        rows, expected = play(envs, length), play(plain, length)
        for row, (_, rewards, ended, cut, info, _) in zip(rows, expected, strict=True):
            assert row[0] in envs.observation_space
            np.testing.assert_equal(row[1:4], (rewards, ended, cut))
            assert row[4].keys() == info.keys()
            so_far += rewards
            returns += so_far[ended].tolist()
            so_far[ended] = 0
        advantages, valid = envs.advantages()
        assert valid.tolist() == [(row[1] == 1).tolist() for row in expected]  # A reset pays 0.
        assert (advantages.dtype, advantages.shape) == (torch.float32, valid.shape)
        assert advantages.isfinite().all()
        assert not advantages[~valid].any()
    assert envs.scalars().get("mean") == (pytest.approx(np.mean(returns)) if returns else None)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("alpha", "better"), [(0.2, 0), (1, 1)])
def test_the_advantages_favour_the_action_with_the_better_objective(mode, alpha, better):
    """At 0.2 the CVaRs are about 0.9 and -3.6. The means are 1 and 1.7."""
    envs = trained(wrapped(Gamble, 32, mode, 50 * 32 * 32, alpha=alpha), rollouts=45)
    actions = torch.tensor(
        np.array([row[-1] for row in play(envs, 128, np.random.default_rng(99))])
    )
    advantages, valid = envs.advantages()
    assert advantages[valid & (actions == better)].mean() > 0.05
    assert advantages[valid & (actions != better)].mean() < -0.05


class SecondChance(Scripted):
    """A hidden coin pays 0 or 4. Then take nothing, or a fair coin that wins 8 or loses 2.

    At alpha = 0.5, betting only after a 0 has a CVaR of 1. Never betting has 0, as has always.
    """

    length = 2

    def reward(self, action):
        if self.steps == 1:
            return 4.0 * self.np_random.integers(2)
        return float(action) * (8 if self.np_random.random() < 0.5 else -2)


class Stake(Scripted):
    """A stake `x` pays 1.4 x, with a deviation of x². At alpha = 0.2 the CVaR is 1.4 (x - x²)."""

    action_space, length = spaces.Box(0, 1, (1,)), 1

    def reward(self, action):
        return self.np_random.normal(1.4 * action[0], action[0] ** 2)


def by_the_example(make, alpha, steps, seed=0):
    options = EXAMPLE["Settings"](
        alpha=alpha, total_steps=steps, rollout_steps=16, epochs=3, lr=3e-3, seed=seed
    )
    envs = SyncVectorEnv([make] * 16, autoreset_mode=AutoresetMode.SAME_STEP)
    actor, envs = EXAMPLE["train"](envs, options, log=lambda *_: None)
    return evaluate_policy(
        actor.greedy, lambda: envs.wrap_single(make()), alpha, 4000, batched=True
    )


def test_the_example_finds_a_policy_that_needs_the_budget():
    # About one seed in three settles on never betting.
    cvars = (by_the_example(SecondChance, 0.5, 40_000, seed).cvar for seed in range(3))
    assert any(cvar == pytest.approx(1, abs=0.25) for cvar in cvars)


def test_the_example_finds_the_best_continuous_action():
    stake = by_the_example(Stake, 0.2, 60_000).mean / 1.4
    assert stake - stake**2 > 0.9 / 4  # The best mean is at x = 1, where the CVaR is 0.


@pytest.mark.parametrize(
    ("space", "size"),
    [
        (spaces.Discrete(5, start=2), 5),
        (spaces.Box(1e3, 1e4, (2, 3), np.float64), 6),
        (spaces.Box(0, 255, (12, 12, 1), np.uint8), 144),
        (spaces.Dict(features=spaces.Box(0, 1, (2, 3)), other=spaces.MultiBinary(2)), 8),
    ],
)
def test_a_single_environment_shows_what_eval_shows(space, size):
    make = partial(AnySpaces, space, spaces.Discrete(2))
    envs = trained(wrapped(make, 1)).eval()
    single = envs.wrap_single(make())
    assert single.observation_space == envs.single_observation_space
    assert single.observation_space.shape == (size + 2,)
    shown = [envs.reset(seed=7)[0][0], *(envs.step([a])[0][0] for a in (1, 0, 1))]
    alone = [single.reset(seed=7)[0], *(single.step(a)[0] for a in (1, 0, 1))]
    assert np.array(alone).dtype == np.float32
    np.testing.assert_array_equal(alone, shown)
    budgets, steps = np.diff(shown, axis=0)[:, -2:].T
    assert budgets[0] == pytest.approx(budgets[2], abs=1e-5)
    assert budgets[0] < budgets[1]  # A reward of 1 leaves less to earn than one of 0.
    assert (steps > 0).all()


def test_eval_plays_one_cap_and_learns_nothing_until_train():
    envs = trained(wrapped(Gamble, 8))
    assert len(set(envs.reset()[0][:, -2])) > 4
    before = envs.eval().state_dict()
    assert len(set(envs.reset()[0][:, -2])) == 1
    play(envs, 9)
    with pytest.raises(RuntimeError, match=r"call train\(\) first"):
        envs.advantages()
    np.testing.assert_equal(saved(envs.state_dict()), saved(before))
    play(envs.train(), 3)
    assert envs.advantages()[0].shape == (3, 8)


def saved(state):
    torch.save(state, file := io.BytesIO())
    return file.getvalue()


def test_a_saved_state_goes_on_as_the_original_does():
    first, second = trained(wrapped(Gamble)), wrapped(Gamble, seed=5)
    second.load_state_dict(torch.load(io.BytesIO(saved(first.state_dict())), weights_only=True))
    results = []
    for envs in first, second:
        start = envs.reset(seed=1)[0]
        play(envs, 20, np.random.default_rng(0))
        results.append((start, envs.advantages()[0].numpy(), envs.scalars()))
    np.testing.assert_equal(*results)
    wrapped(Gamble, count=1).load_state_dict(first.state_dict())


def test_a_state_of_another_wrapper_is_refused():
    state = trained(wrapped(Gamble), 2).state_dict()
    with pytest.raises(ValueError, match=r"has alpha 0\.2, but the wrapper has 0\.1"):
        wrapped(Gamble, alpha=0.1).load_state_dict(state)
    with pytest.raises(ValueError, match="has inputs"):
        wrapped(partial(Masked, "observation")).load_state_dict(state)
    with pytest.raises(ValueError, match="newer"):
        wrapped(Gamble).load_state_dict(state | {"format_version": 99})
    with pytest.raises(ValueError, match="not the state_dict"):
        wrapped(Gamble).load_state_dict(torch.nn.Linear(1, 1).state_dict())


@pytest.mark.parametrize("kind", ["vector", SyncVectorEnv, AsyncVectorEnv])
def test_normalised_rewards_are_refused(kind):
    if kind == "vector":
        envs = gym.wrappers.vector.NormalizeReward(SyncVectorEnv([Gamble]))
    else:
        envs = kind([lambda: gym.wrappers.NormalizeReward(Gamble())])
    with pytest.raises(EnvError, match="NormalizeReward rescales"):
        CVaRVectorWrapper(envs, 0.1, 1000)
    envs.close()


def test_a_loop_that_never_asks_for_advantages_is_told_so():
    (envs := wrapped(total_steps=400)).reset(seed=0)
    with pytest.warns(CVaRWarning, match=r"advantages\(\) has not been called"):
        play(envs, 20)
    with pytest.raises(RuntimeError, match=r"advantages\(\) has not been called"):
        envs.eval()
    with pytest.raises(RuntimeError, match=r"advantages\(\) has not been called"):
        envs.wrap_single(Countdown())
    with pytest.raises(RuntimeError, match=r"without a call of advantages\(\)"):
        play(envs, 100)


@pytest.mark.parametrize("total_steps", [2000, 10**9])
def test_episodes_that_never_end_get_a_warning(total_steps):
    with pytest.warns(CVaRWarning, match="Episodes do not end"):
        trained(wrapped(Endless, 1, total_steps=total_steps), 21, 100)


def test_a_reset_in_mid_rollout_is_refused_and_loses_nothing():
    (envs := wrapped(Scripted)).reset(seed=0)
    play(envs, 2)
    with pytest.raises(RuntimeError, match="mid-rollout"):
        envs.reset()
    play(envs, 1)
    assert envs.advantages()[1].tolist() == [[True] * 4] * 3
    assert envs.scalars()["cvar"] == 3


def test_a_reset_before_each_rollout_is_refused():
    envs = wrapped()
    with pytest.raises(RuntimeError, match="cutting episodes short"):
        [trained(envs, 1, 5) for _ in range(4)]
    envs = wrapped()
    [trained(envs, 2, 5) for _ in range(6)]  # A reset now and then loses little.


def test_other_misuse_is_named():
    with pytest.raises(TypeError, match="needs a Gymnasium vector environment"):
        CVaRVectorWrapper(Gamble(), 0.1, 1000)
    with pytest.raises(ValueError, match="total_steps must be"):
        wrapped(total_steps="1e6")
    with pytest.raises(RuntimeError, match=r"call reset\(\)"):
        play(wrapped(), 1)
    with pytest.raises(RuntimeError, match=r"no step\(\) since"):
        trained(wrapped(), 1).advantages()
    with pytest.warns(CVaRWarning, match="past total_steps"):
        trained(wrapped(total_steps=1400), 13)
    with pytest.raises(EnvError, match="NormalizeObservation is inside"):
        wrapped(lambda: gym.wrappers.NormalizeObservation(Gamble()))
    with pytest.raises(EnvError, match="trained on observations of"):
        trained(wrapped(), 1).wrap_single(gym.make("CartPole-v1"))
    (envs := wrapped(Gamble, mode=AutoresetMode.DISABLED)).reset(seed=0)
    envs.step([0] * 4)
    with pytest.raises(RuntimeError, match="reset_mask"):
        envs.step([0] * 4)


def test_an_undeclared_autoreset_mode_is_refused_and_a_wrong_one_is_noticed():
    inner = SyncVectorEnv([Gamble], autoreset_mode=AutoresetMode.SAME_STEP)
    inner.metadata, inner.autoreset_mode = {}, None
    with pytest.raises(EnvError, match="declares no metadata"):
        CVaRVectorWrapper(inner, 0.1, 1000)
    inner.autoreset_mode = AutoresetMode.NEXT_STEP
    envs = CVaRVectorWrapper(inner, 0.1, 1000)
    inner.autoreset_mode = AutoresetMode.SAME_STEP
    envs.reset(seed=0)
    with pytest.raises(EnvError, match="should only have reset"):
        play(envs, 2)


def test_proper_use_gets_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", CVaRWarning)
        assert not trained(wrapped(total_steps=12 * 32 * 4)).eval().training


@pytest.mark.parametrize("space", [spaces.Box(0, 1, (4,)), spaces.MultiBinary(4)])
def test_an_observations_mask_is_not_scaled_and_is_in_the_info(space):
    def make():
        env = Masked("observation")
        env.observation_space = spaces.Dict(action_mask=space)
        return env

    envs = wrapped(make)
    _, info = envs.reset(seed=0)
    for step in range(1, 65):  # The environment asserts that its mask is obeyed.
        observations, *_, info = envs.step(info["action_mask"].argmax(1))
        assert np.array_equal(observations[:, :4], info["action_mask"])
        if step % 16 == 0:
            envs.advantages()
    assert evaluate_policy(lambda seen: seen[:4].argmax(), envs.wrap_single(make()), 1, 9).mean > 0


def test_a_wrapper_that_is_training_cannot_be_evaluated():
    envs = trained(wrapped(), 2)
    with pytest.raises(EnvError, match="is training"):
        evaluate_policy("random", envs, 1, 8)
    with pytest.raises(RuntimeError, match=r"no step\(\) since"):
        envs.advantages()
    assert evaluate_policy("random", envs.eval(), 1, 8).episodes == 8


@pytest.mark.parametrize("layer", [lambda env: env, gym.wrappers.vector.RecordEpisodeStatistics])
def test_a_reset_mask_that_is_ignored_is_refused(layer):
    envs = CVaRVectorWrapper(layer(gym.make_vec("CartPole-v1", 8)), 0.1, 10_000)
    envs.reset(seed=0)
    while not (ended := envs.step(np.zeros(8, int))[2]).any():
        pass
    with pytest.raises(EnvError, match='ignores options\\["reset_mask"'):
        envs.reset(options={"reset_mask": ended})


@pytest.mark.parametrize("masked", [False, True])
def test_workers_without_shared_memory_give_no_reset_step_as_valid(masked):
    envs = CVaRVectorWrapper(AsyncVectorEnv([Scripted] * 2, shared_memory=False), 0.5, 1000)
    envs.reset(seed=0)
    for _ in range(2):
        rewards = [envs.step([0, 0])[1] for _ in range(3)]
        assert np.array_equal(rewards, envs.advantages()[1])
        envs.reset(options={"reset_mask": np.ones(2, bool)} if masked else None)
    assert envs.scalars()["cvar"] == 3
    envs.close()


@pytest.mark.parametrize("steps", [1, 2])
def test_the_shortest_rollouts_give_finite_advantages(steps):
    envs = CVaRVectorWrapper(gym.make_vec("CVaR/Betting-v0", 1), 0.1, 10_000, seed=np.int64(0))
    envs.reset(seed=0), envs.action_space.seed(0)
    for _ in range(70):
        [envs.step(envs.action_space.sample()) for _ in range(steps)]
        assert envs.advantages()[0].isfinite().all()


def test_an_episode_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("torch_cvar.integrations.vector._misuse.LONGEST_EPISODE", 50)
    with pytest.raises(EnvError, match="had not ended after 64 steps"):
        trained(wrapped(Endless, 1, total_steps=10**6), 2, 32)
