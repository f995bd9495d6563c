"""Stable-Baselines3's models in `evaluate_policy`, against a plain loop."""

import json
import random
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from torch_cvar import CVaRWarning, evaluate_policy
from torch_cvar._errors import PolicyError
from torch_cvar.cli import main
from torch_cvar.integrations.sb3 import CVaREvalCallback, CVaRPPO
from toy_envs import AnySpaces, Masked, Scripted, Seeds

SWING = partial(gym.make, "Pendulum-v1", max_episode_steps=10)
NESTED = partial(
    AnySpaces, spaces.Dict(a=spaces.Box(-5, 5, (2,)), b=spaces.Discrete(3)), spaces.Discrete(4)
)


def one_at_a_time(model, env, scaled=lambda observation: observation):
    def act(observation):
        return model.predict(scaled(observation), deterministic=True)[0]

    return evaluate_policy(act, env, 1, 12).returns


@pytest.mark.parametrize(
    ("kind", "env"),
    [(PPO, NESTED), (A2C, SWING), (DQN, NESTED), (SAC, SWING), (CVaRPPO, SWING)],
)
def test_a_model_and_its_file_act_as_predict_does(kind, env, tmp_path):
    options = {"buffer_size": 10} if kind in (DQN, SAC) else {}
    model = kind("MultiInputPolicy" if env is NESTED else "MlpPolicy", env(), seed=0, **options)
    model.save(tmp_path / "model.zip")
    with warnings.catch_warnings():
        warnings.simplefilter("error", CVaRWarning)
        for policy in model, tmp_path / "model.zip":
            returns = evaluate_policy(policy, env, 1, 12).returns
            torch.testing.assert_close(returns, one_at_a_time(model, env), rtol=1e-5, atol=1e-5)


def test_vec_normalize_is_taken_or_its_lack_is_refused(tmp_path, capsys):
    envs = VecNormalize(make_vec_env(SWING))
    model = PPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0).learn(64)
    model.policy.action_net.weight.data *= 100
    model.save(path := tmp_path / "model.zip"), envs.save(tmp_path / "statistics.pkl")
    expected, count = one_at_a_time(model, SWING, envs.normalize_obs), envs.obs_rms.count
    for policy, statistics in (model, None), (path, envs), (path, tmp_path / "statistics.pkl"):
        returns = evaluate_policy(policy, SWING, 1, 12, vec_normalize=statistics).returns
        torch.testing.assert_close(returns, expected, rtol=1e-5, atol=1e-5)
    assert envs.obs_rms.count == count
    with pytest.raises(PolicyError, match="was trained under VecNormalize"):
        evaluate_policy(path, SWING, 1, 12)
    with pytest.raises(PolicyError, match="has seen no observation"):
        evaluate_policy(PPO.load(path, VecNormalize(make_vec_env(SWING))), SWING, 1, 12)
    command = ["evaluate", str(path), "--env", f"{__name__}:SWING", "--episodes", "12", "--greedy"]
    command += ["--alpha", "1", "--json", "--vec-normalize", str(tmp_path / "statistics.pkl")]
    capsys.readouterr()
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["mean"] == pytest.approx(expected.mean().item())


def test_a_model_of_other_spaces_is_refused():
    ones = np.ones(1, np.float32)
    model = PPO("MlpPolicy", gym.wrappers.RescaleAction(SWING(), -ones, ones))
    with pytest.raises(PolicyError, match="trained on actions of"):
        evaluate_policy(model, SWING)
    with pytest.raises(PolicyError, match="the model does not fit.* 3 inputs"):
        evaluate_policy(model, "MountainCarContinuous-v0")
    pixels, floats = (
        partial(AnySpaces, spaces.Box(0, top, (8, 9, 3), kind), spaces.Discrete(2))
        for top, kind in ((255, np.uint8), (1, np.float32))
    )
    model = PPO("MlpPolicy", pixels())
    assert evaluate_policy(model, pixels, 1, 2).episodes == 2
    with pytest.raises(PolicyError, match="from 0 to 255 .* from 0 to 1"):
        evaluate_policy(model, floats)
    with pytest.raises(PolicyError, match="the Stable-Baselines3 model itself"):
        evaluate_policy(model.predict, SWING)


def test_an_off_policy_model_must_say_whether_it_was_normalised(tmp_path):
    model = SAC("MlpPolicy", SWING(), buffer_size=10, seed=0).learn(5)
    expected = evaluate_policy(model, SWING, 1, 4).returns
    model.save(path := tmp_path / "model.zip")
    for lost in path, SAC.load(path, SWING()):
        with pytest.raises(PolicyError, match="may have been trained under VecNormalize"):
            evaluate_policy(lost, SWING, 1, 4)
        assert evaluate_policy(lost, SWING, 1, 4, vec_normalize=False).returns.equal(expected)


def test_loading_a_file_leaves_the_global_generators_alone(tmp_path):
    PPO("MlpPolicy", SWING(), seed=3).save(tmp_path / "model.zip")
    draws = []
    for use in (lambda: None), (lambda: evaluate_policy(tmp_path / "model.zip", SWING, 1, 2)):
        random.seed(8), np.random.seed(8), torch.manual_seed(8), use()
        draws.append((random.random(), np.random.random(), torch.rand(()).item()))
    assert draws[0] == draws[1]


class Echo(Scripted):
    """Shows a constant, and pays the action."""

    def __init__(self, actions):
        self.action_space = actions

    def observe(self):
        return np.float32([1])

    def reward(self, action):
        return float(np.sum(action))


@pytest.mark.parametrize(("every", "draws"), [(-1, 1), (1, 3)])
def test_each_episode_draws_its_own_state_dependent_noise(every, draws):
    env = partial(Echo, spaces.Box(-100, 100))
    model = PPO("MlpPolicy", env(), use_sde=True, sde_sample_freq=every, seed=0)
    kept = model.policy.action_dist.exploration_mat
    with torch.no_grad():
        std = model.policy.get_distribution(torch.ones(1, 1)).distribution.stddev.item()
    returns = evaluate_policy(model, env, 1, 1500, greedy=False).returns
    assert returns.std().item() == pytest.approx(3 * std / draws**0.5, rel=0.06)
    assert model.policy.action_dist.exploration_mat is kept


def test_dqn_tosses_a_seeded_coin_for_each_step_of_each_episode():
    env = partial(Echo, spaces.Discrete(2))
    model = DQN("MlpPolicy", env(), buffer_size=10, seed=0)
    model.exploration_rate, greedy = 0.4, evaluate_policy(model, env, 1, 1).mean
    first, again = (evaluate_policy(model, env, 1, 2000, 5, greedy=False) for _ in range(2))
    assert first.returns.equal(again.returns)
    others = np.bincount((first.returns - greedy).abs().long()) / 2000
    assert others == pytest.approx([0.8**3, 3 * 0.2 * 0.8**2, 3 * 0.2**2 * 0.8, 0.2**3], abs=0.03)


@pytest.mark.parametrize("normalized_first", [True, False])
def test_stacked_frames_are_played_as_in_the_models_own_environment(normalized_first, tmp_path):
    inner = make_vec_env(SWING)
    if normalized_first:
        envs = VecFrameStack(normalizer := VecNormalize(inner, norm_reward=False), 3)
    else:
        envs = normalizer = VecNormalize(VecFrameStack(inner, 3), norm_reward=False)
    model = PPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0).learn(64)
    model.policy.action_net.weight.data *= 100
    model.save(tmp_path / "model.zip")
    normalizer.training, expected = False, []
    results = [evaluate_policy(model, env := Seeds(SWING()), 1, 4)]
    if normalized_first:
        results += [evaluate_policy(tmp_path / "model.zip", SWING, 1, 4, vec_normalize=normalizer)]
    for seed in env.seeds:
        envs.seed(seed)
        observation, total = envs.reset(), 0
        for _ in range(10):
            observation, reward, *_ = envs.step(model.predict(observation, deterministic=True)[0])
            total += reward.item()
        expected.append(total)
    for result in results:
        assert result.returns.tolist() == pytest.approx(expected, rel=1e-4)


class MaskedPPO(PPO):
    """It takes masks as sb3-contrib's MaskablePPO does."""

    def predict(self, observation, action_masks=None, **options):
        return action_masks.argmax(1), None


def test_the_callback_gives_a_model_its_masks():
    envs = make_vec_env(partial(Masked, "method"), 2, seed=0)  # It asserts that they are obeyed.
    callback = CVaREvalCallback(envs, 1, n_eval_episodes=20, eval_freq=1, verbose=0)
    model = MaskedPPO("MlpPolicy", envs)
    model._setup_learn(1, callback)
    callback.on_step()
    assert callback.best_cvar > 1
