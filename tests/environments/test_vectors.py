"""Vector environments as people make them, in evaluation and in a stream of training steps."""

import os
import signal
import threading
from functools import partial, partialmethod

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

from torch_cvar import CategoricalPolicy, EpisodeSampler, Run, train
from torch_cvar.environments import Environments
from torch_cvar.policies import Decision
from torch_cvar.rollouts import Stream
from toy_envs import AnySpaces, Countdown, Drift, Masked, Prices, Scripted


def sampler(env, inputs=1, actions=2):
    return EpisodeSampler(env, CategoricalPolicy(inputs, actions, ()))


def streamed(env, steps=600):
    """The (return, length) of the episodes that training would see."""
    envs = Environments(env)
    stream = Stream(envs, env.num_envs, 0, None)

    def act(inputs):
        return Decision(envs.actions.idle(len(inputs.encoded), inputs.masks))

    return stream.collect(act, lambda taken, _: taken >= steps, 0).finished().values


class Counters(VectorEnv):
    """Copy i pays 10 and then 1 a step, for i + 2 steps."""

    num_envs = 3
    single_observation_space, single_action_space = spaces.Box(0, 9, (1,)), spaces.Discrete(2)

    def __init__(self, same_step, declared=None):
        self.same_step, self.metadata = same_step, {"autoreset_mode": declared} if declared else {}

    def reset(self, *, seed=None, options=None):
        self.steps, self.over = np.zeros(3), np.zeros(3, bool)
        return torch.zeros(3, 1), {}

    def step(self, actions):
        self.steps = np.where(self.over, 0, self.steps + 1)
        rewards, ended = np.where(self.steps == 1, 10, self.steps > 0), self.steps >= [2, 3, 4]
        if self.same_step:
            self.steps[ended] = 0
        else:
            self.over = ended
        return *map(torch.tensor, (self.steps[:, None], rewards, ended, 0 * ended)), {}


@pytest.mark.parametrize(
    ("same_step", "declared"), [(True, None), (False, None), (True, AutoresetMode.NEXT_STEP)]
)
def test_an_undeclared_or_misdeclared_autoreset_loses_no_reward(same_step, declared):
    finished = streamed(Counters(same_step, declared))
    assert {*map(tuple, finished.tolist())} == {(11, 2), (12, 3), (13, 4)}
    assert sampler(Counters(same_step, declared)).sample(6).returns.tolist() == [11, 12, 13] * 2


class Brief(Scripted):
    def observe(self):
        self.length = self.np_random.integers(1, 3) if self.steps == 0 else self.length
        return super().observe()


def test_a_workers_pending_autoreset_does_not_survive_reset():
    with sampler(partial(AsyncVectorEnv, [Brief] * 3, shared_memory=False)) as playing:
        assert playing.sample(60, 0).returns.equal(sampler(Brief).sample(60, 0).returns)


def test_a_worker_that_ends_while_it_is_being_closed_is_no_error():
    """After a Ctrl-C, a worker may still be alive when closing starts, and yet never answer."""
    envs = Environments(lambda: AsyncVectorEnv([Countdown] * 2))
    workers = envs.first.unwrapped.processes
    os.kill(workers[0].pid, signal.SIGSTOP)
    threading.Timer(0.2, workers[0].kill).start()
    envs.close()
    assert not any(worker.is_alive() for worker in workers)


class Sometimes(Drift):
    def step(self, action):
        *outcome, info = super().step(action)
        return *outcome, info if info["draw"] < -1 else {"log_ratio": 0, "draw": 0}


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_a_whole_number_in_one_copys_info_truncates_no_others(kind, mode):
    wanted = sampler(Sometimes).sample(30, 0, tilt=0.7).log_weights
    with sampler(partial(kind, [Sometimes] * 3, autoreset_mode=mode)) as playing:
        assert playing.sample(30, 0, tilt=0.7).log_weights.equal(wanted)


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_normalizers_inside_the_copies_are_seen(kind, tmp_path):
    with pytest.raises(ValueError, match="NormalizeReward"):
        sampler(partial(kind, [lambda: wrappers.NormalizeReward(Prices())] * 2)).close()
    make = partial(kind, [lambda: wrappers.NormalizeObservation(Prices())] * 2)
    options = {"iterations": 8, "batch_steps": 150, "eval_episodes": 2, "final_episodes": 2}
    train(make, alpha=0.5, lr=0.01, run_dir=tmp_path, quiet=True, **options)
    with Run(tmp_path).sampler(env=make) as playing:
        assert playing.sample(20, 0, greedy=True).returns.tolist() == [3] * 20
        for rms in playing.envs.first.get_attr("obs_rms"):
            assert (rms.mean.item(), rms.var.item()) == pytest.approx((100, 400), rel=0.05)


vector = wrappers.vector


@pytest.mark.parametrize(
    ("wrap", "gain"),
    [
        (vector.DictInfoToList, 1),
        (vector.NumpyToTorch, 1),
        (lambda env: vector.DictInfoToList(vector.RecordEpisodeStatistics(env)), 1),
        (vector.FlattenObservation, 1),
        (vector.NormalizeObservation, 1),
        (partial(vector.TransformReward, func=lambda rewards: rewards + 1), 2),
        (partial(vector.ClipReward, min_reward=3), 3),
    ],
)
def test_gymnasiums_vector_wrappers(wrap, gain):
    env = wrap(SyncVectorEnv([Countdown] * 3))
    assert sampler(env).sample(12, 0).returns.equal(gain * sampler(Countdown).sample(12, 0).returns)
    returns, lengths = streamed(env).T
    assert len(returns) > 30
    assert (returns == gain * lengths).all()


@pytest.mark.parametrize("wrap", [vector.DictInfoToList, vector.NumpyToTorch])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_masks_and_ratios_come_through_wrappers_that_convert_the_info(wrap, mode):
    def make(kind):
        return wrap(SyncVectorEnv([kind] * 3, autoreset_mode=mode))

    if (wrap, mode) == (vector.NumpyToTorch, AutoresetMode.SAME_STEP):
        with pytest.raises(ValueError, match="NumpyToTorch cannot convert"):
            streamed(make(Drift))
        return
    assert len(streamed(make(partial(Masked, "info")), 100)) > 10  # It refuses an illegal action.
    ours, plain = (sampler(env).sample(6, 0, tilt=0.5) for env in (make(Drift), Drift))
    torch.testing.assert_close(ours.log_weights, plain.log_weights)


class Batched(Scripted):
    def observe(self):
        return torch.zeros(4, 1)


class Declared(AnySpaces):
    num_envs, single_action_space = 4, spaces.Box(0, 1, (2,))


@pytest.mark.parametrize(
    "env",
    [
        Batched,
        partial(Declared, spaces.Box(0, 1, (4, 1)), spaces.Box(0, 1, (4, 2))),
        DummyVecEnv([Scripted]),
        lambda: DummyVecEnv([Scripted]),
    ],
)
def test_another_kind_of_batch_is_refused_by_name(env):
    with pytest.raises((TypeError, ValueError), match="make it a gymnasium.vector.VectorEnv"):
        sampler(env).sample(2)


def test_spawned_workers_find_ids_that_were_registered_at_run_time(monkeypatch):
    spec = gym.envs.registration.EnvSpec("Late-v0", lambda: gym.make("Countdown-v0").unwrapped)
    monkeypatch.setitem(gym.registry, "Late-v0", spec)
    spawning = partialmethod(AsyncVectorEnv.__init__, context="spawn")
    monkeypatch.setattr(AsyncVectorEnv, "__init__", spawning)
    policy = CategoricalPolicy(1, 2)
    with EpisodeSampler("Late-v0", policy, num_envs=1, vectorization="async") as playing:
        assert playing.sample(5, 0).returns.equal(sampler(Countdown).sample(5, 0).returns)
