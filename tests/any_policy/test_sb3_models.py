"""Stable-Baselines3's models in `evaluate_policy`, against a plain loop."""

import json
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from torch_cvar import CVaRWarning, evaluate_policy
from torch_cvar._errors import PolicyError
from torch_cvar.cli import main
from torch_cvar.integrations.sb3 import CVaRPPO
from toy_envs import AnySpaces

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


def test_vec_normalize_is_taken_or_missed_with_a_warning(tmp_path, capsys):
    envs = VecNormalize(make_vec_env(SWING))
    model = PPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0).learn(64)
    model.policy.action_net.weight.data *= 100
    model.save(path := tmp_path / "model.zip"), envs.save(tmp_path / "statistics.pkl")
    expected, count = one_at_a_time(model, SWING, envs.normalize_obs), envs.obs_rms.count
    for policy, statistics in (model, None), (path, envs), (path, tmp_path / "statistics.pkl"):
        returns = evaluate_policy(policy, SWING, 1, 12, vec_normalize=statistics).returns
        torch.testing.assert_close(returns, expected, rtol=1e-5, atol=1e-5)
    assert envs.obs_rms.count == count
    with pytest.warns(CVaRWarning, match="was trained under VecNormalize"):
        assert not evaluate_policy(path, SWING, 1, 12).returns.allclose(expected, rtol=1e-3)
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
    with pytest.raises(PolicyError, match="the model is for observations of"):
        evaluate_policy(model, "MountainCarContinuous-v0")
    with pytest.raises(PolicyError, match="the Stable-Baselines3 model itself"):
        evaluate_policy(model.predict, SWING)
