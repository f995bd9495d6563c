from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from cvar_envs.wrappers import ObserveReturn
from runs import board
from torch_cvar import CVaRWarning
from torch_cvar.integrations.sb3 import CVaREvalCallback, CVaRPPO
from toy_envs import AnySpaces, Countdown, Endless, Gamble, Masked, Prices


def test_it_takes_the_safe_side_where_ppo_gambles():
    env, start = make_vec_env(Gamble, 8), np.ones(1)
    averse = CVaRPPO("MlpPolicy", env, alpha=0.2, n_steps=64, seed=0).learn(8000)
    neutral = PPO("MlpPolicy", env, n_steps=128, batch_size=256, seed=0).learn(8000)
    assert averse.predict(start, deterministic=True)[0] == 0
    assert neutral.predict(start, deterministic=True)[0] == 1
    assert evaluate_policy(averse, env, 100)[0] == pytest.approx(1, abs=0.05)


class Watcher(BaseCallback):
    def __init__(self, stop_at=None):
        super().__init__()
        self.returns, self.events, self.stop_at = [], [], stop_at

    def _on_step(self):
        self.returns += [info["episode"]["r"] for info in self.locals["infos"] if "episode" in info]
        return self.n_calls != self.stop_at

    def _on_rollout_start(self):
        self.events.append("start")

    def _on_rollout_end(self):
        self.events.append("end")


@pytest.mark.parametrize("stop_at", [None, 13])
def test_the_risk_is_that_of_raw_whole_episodes(stop_at):
    """Rollouts cut the episodes, a time limit truncates them, and VecNormalize scales rewards."""
    env = VecNormalize(make_vec_env(lambda: gym.wrappers.TimeLimit(Countdown(), 15), 3, seed=0))
    model, watcher = CVaRPPO("MlpPolicy", env, alpha=0.05, n_steps=8, seed=0), Watcher(stop_at)
    for _ in range(2):
        model.learn(240, watcher, reset_num_timesteps=False)
    recent = model._estimator.objective.recent.returns.tolist()
    if stop_at is None:
        assert recent == watcher.returns
        assert watcher.events == ["start", "end"] * 20
    assert recent[-15:] == watcher.returns[-15:]
    assert max(recent) == 15


def test_save_load_callbacks_and_tensorboard(tmp_path):
    env = make_vec_env("CartPole-v1", 2, seed=0)
    callbacks = [
        CheckpointCallback(128, tmp_path),
        EvalCallback(
            make_vec_env("CartPole-v1"), eval_freq=128, best_model_save_path=tmp_path, verbose=0
        ),
    ]
    model = CVaRPPO("MlpPolicy", env, alpha=0.3, n_steps=128, seed=0, tensorboard_log=tmp_path)
    model.learn(512, callbacks).save(tmp_path / "model")
    tags = board(next(tmp_path.glob("*_1"))).Tags()["tensors"]
    assert {"rollout/ep_rew_cvar", "rollout/ep_rew_mean", "rollout/cap", "eval/mean_reward"} < {
        *tags
    }
    assert CVaRPPO.load(tmp_path / "best_model").alpha == 0.3
    assert CVaRPPO.load(tmp_path / "rl_model_256_steps").num_timesteps == 256
    loaded = CVaRPPO.load(tmp_path / "model", make_vec_env("CartPole-v1", 3))
    assert (loaded.alpha, loaded.cap) == (0.3, model.cap)
    for part in "policy", "_estimator":
        torch.testing.assert_close(*(getattr(each, part).state_dict() for each in (loaded, model)))
    observations = np.random.default_rng(0).normal(size=(50, 4))
    assert np.array_equal(
        *(m.predict(observations, deterministic=True)[0] for m in (loaded, model))
    )
    assert loaded.learn(384, reset_num_timesteps=False).num_timesteps == 896


@pytest.mark.parametrize(
    ("policy", "observations", "actions"),
    [
        ("MlpPolicy", spaces.Discrete(3), spaces.Box(-1, 1, (2,))),
        (
            "MultiInputPolicy",
            spaces.Dict(a=spaces.Discrete(2), b=spaces.Box(0, 1)),
            spaces.MultiDiscrete([3, 3]),
        ),
    ],
)
def test_it_learns_in_other_spaces(policy, observations, actions):
    env = make_vec_env(lambda: AnySpaces(observations, actions), 4)
    model = CVaRPPO(policy, env, alpha=0.3, n_steps=64, seed=0)
    before = evaluate_policy(model, env, 100, deterministic=False)[0]
    assert evaluate_policy(model.learn(2000), env, 100, deterministic=False)[0] > before + 1


def test_forgetting_the_return_at_prediction_time_is_an_error():
    model = CVaRPPO("MlpPolicy", ObserveReturn(gym.make("CartPole-v1")))
    with pytest.raises(ValueError, match="ObserveReturn"):
        model.predict(np.zeros(4))


@pytest.mark.parametrize("option", [{"gamma": 0.99}, {"normalize_advantage": True}, {"alpha": 5}])
def test_options_that_would_change_the_objective_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        CVaRPPO("MlpPolicy", "CartPole-v1", **option)


def test_a_loop_of_short_calls_learns_and_one_call_moves_the_weights():
    model = CVaRPPO("MlpPolicy", make_vec_env(Prices, 7), alpha=0.5, n_steps=30, seed=0)
    before = model.policy.action_net.weight.clone()
    assert not model.learn(1).policy.action_net.weight.equal(before)
    for _ in range(12):
        model.learn(1, reset_num_timesteps=False)
    assert evaluate_policy(model, model.env, 50, deterministic=False)[0] > 2.7


@pytest.mark.parametrize("envs", [1, 7, 16])
def test_any_number_of_environments_gets_even_minibatches(envs):
    model = CVaRPPO("MlpPolicy", make_vec_env(Gamble, envs))
    assert model.n_steps * envs / model.batch_size in (7, 8)


def test_bytes_are_scaled_once():
    pixels = spaces.Box(0, 255, (3, 8, 8), np.uint8)
    env = make_vec_env(lambda: AnySpaces(pixels, spaces.Discrete(2)), 2)
    policy = CVaRPPO("MlpPolicy", env, alpha=0.5, n_steps=64).learn(1).policy
    features = policy.extract_features(torch.randint(256, (500, 3, 8, 8)))
    assert (features.mean().item(), features.std().item()) == pytest.approx((0, 1), abs=0.1)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        *((partial(Masked, way), "action masks") for way in ("info", "method")),
        (lambda: gym.wrappers.NormalizeReward(Gamble()), "NormalizeReward"),
    ],
)
def test_what_it_cannot_handle_is_refused(env, message):
    with pytest.raises(ValueError, match=message):
        CVaRPPO("MlpPolicy", env(), n_steps=32).learn(1)


def test_an_endless_episode_is_first_warned_of_and_then_refused(monkeypatch):
    monkeypatch.setattr("torch_cvar.integrations.sb3._checks.LONGEST_EPISODE", 60)
    with pytest.warns(CVaRWarning, match="has not ended"):
        model = CVaRPPO("MlpPolicy", Endless(), n_steps=32).learn(1)
    with pytest.raises(ValueError, match="had not ended after 60 steps"):
        model.learn(64)


def test_a_space_that_starts_elsewhere_and_a_discount_at_loading_are_refused(tmp_path):
    with pytest.raises(ValueError, match="counts from 0"):
        CVaRPPO("MlpPolicy", AnySpaces(spaces.Discrete(2), spaces.Discrete(2, start=1)))
    CVaRPPO("MlpPolicy", Gamble()).save(tmp_path / "model")
    with pytest.raises(ValueError, match="gamma must be 1"):
        CVaRPPO.load(tmp_path / "model", gamma=0.9)


def test_a_bold_stock_model_is_made_safe_and_the_safest_is_kept(tmp_path):
    env, start = make_vec_env(Gamble, 8, seed=0), np.ones(1)
    PPO("MlpPolicy", env, n_steps=128, batch_size=256, seed=0).learn(5000).save(tmp_path / "bold")
    model = CVaRPPO.from_ppo(tmp_path / "bold", env, 0.2, n_steps=32, seed=0)
    assert model.predict(start, deterministic=True)[0] == 1
    keeper = CVaREvalCallback(make_vec_env(Gamble, 8), eval_freq=16, best_model_save_path=tmp_path)
    model.learn(5000, keeper)
    assert keeper.best_cvar == pytest.approx(0.86, abs=0.1)  # The bold mean, 1.7, would have won.
    assert CVaRPPO.load(tmp_path / "best_model").predict(start, deterministic=True)[0] == 0


def wide():
    return AnySpaces(spaces.Box(0, 1), spaces.Box(np.float32([0, -1]), np.float32([3200, 1])))


def test_log_std_init_gives_ppos_spread_and_the_log_shows_it(tmp_path):
    options = {"policy_kwargs": {"log_std_init": -2}, "n_steps": 32, "learning_rate": 1e-9}
    model = CVaRPPO("MlpPolicy", wide(), 0.5, **options).learn(32)
    model.save(tmp_path / "model")
    for each in model, CVaRPPO.load(tmp_path / "model"):
        spread = each.policy.get_distribution(torch.zeros(1, 1)).distribution.stddev
        assert spread.flatten().tolist() == pytest.approx([np.exp(-2)] * 2, rel=1e-4)
    assert model.logger.name_to_value["train/std"] == pytest.approx(np.exp(-2), rel=1e-4)
    assert "train/explained_variance" not in model.logger.name_to_value


def test_state_dependent_noise_is_in_units_of_the_range(tmp_path):
    model = CVaRPPO("MlpPolicy", wide(), 0.5, use_sde=True, n_steps=32, learning_rate=1e-9).learn(
        32
    )
    model.save(tmp_path / "model")
    for each in model, CVaRPPO.load(tmp_path / "model"):
        normal = each.policy.get_distribution(torch.ones(1, 1)).distribution
        assert normal.mean[0, 0].item() == pytest.approx(1600, rel=0.1)
        assert (normal.stddev[0, 0] / normal.stddev[0, 1]).item() == pytest.approx(1600, rel=0.1)


@pytest.mark.parametrize("option", [{"ent_coef": 0.0}, {"gae_lambda": 0.8}, {"gae_lambda": 0.1}])
def test_a_setting_given_at_loading_counts_as_if_it_always_had(option, tmp_path):
    weights = []
    for made, loaded in (option, {}), ({}, option), ({}, {}):
        CVaRPPO("MlpPolicy", Countdown(), 0.5, n_steps=64, seed=0, **made).save(tmp_path / "m")
        model = CVaRPPO.load(tmp_path / "m", Countdown(), **loaded).learn(256)
        weights.append(model.policy.action_net.weight)
    assert weights[0].equal(weights[1])
    assert not weights[0].equal(weights[2])


@pytest.mark.parametrize(
    "option",
    [
        {"vf_coef": 1.0},
        {"clip_range_vf": 0.2},
        {"policy_kwargs": {"net_arch": {"pi": [4], "vf": [4]}}},
    ],
)
def test_options_of_the_unused_value_network_are_refused(option):
    with pytest.raises(ValueError, match="vf.* would have no effect"):
        CVaRPPO("MlpPolicy", Gamble(), **option)


@pytest.mark.filterwarnings("error::torch_cvar.CVaRWarning")
def test_a_file_from_under_vecnormalize_needs_its_statistics(tmp_path):
    scaled = VecNormalize(make_vec_env(Prices, 2))
    PPO("MlpPolicy", scaled, n_steps=32).learn(64).save(tmp_path / "stock")
    for env in make_vec_env(Prices, 2), VecNormalize(make_vec_env(Prices, 2)):
        with pytest.raises(ValueError, match="VecNormalize.load"):
            CVaRPPO.from_ppo(tmp_path / "stock", env)
    CVaRPPO.from_ppo(tmp_path / "stock", scaled)


def test_a_stock_model_may_bring_its_own_value_layers():
    stock = PPO("MlpPolicy", Gamble(), policy_kwargs={"net_arch": {"pi": [5], "vf": [7]}})
    safer = CVaRPPO.from_ppo(stock, Gamble())
    assert safer.policy.action_net.weight.equal(stock.policy.action_net.weight)
