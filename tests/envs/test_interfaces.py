import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

IDS = [f"cvar_envs:CVaR/{name}-v0" for name in ("Tetris", "Betting", "GuardedMaze", "Hedging")]


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasium_accepts_it(env_id):
    check_env(gym.make(env_id).unwrapped)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", IDS)
def test_the_native_vector_env_is_gymnasiums_over_single_games(env_id, mode):
    native = gym.make_vec(env_id, 3, autoreset_mode=mode)
    plain = gym.make_vec(env_id, 3, "sync", vector_kwargs={"autoreset_mode": mode})
    assert native.autoreset_mode is native.metadata["autoreset_mode"] is mode
    assert data_equivalence(native.reset(seed=5), plain.reset(seed=5), exact=True)
    native.action_space.seed(0)
    endings = 0
    for _ in range(170):
        actions = native.action_space.sample()
        step = native.step(actions)
        assert data_equivalence(step, plain.step(actions), exact=True)
        ended = step[2] | step[3]
        endings += ended.sum()
        if mode is AutoresetMode.DISABLED and ended.any():
            options = {"reset_mask": ended}
            observation = native.reset(options=options)[0]
            assert data_equivalence(observation, plain.reset(options=options)[0], exact=True)
    assert endings >= 3


@pytest.mark.parametrize("actions", [[0], [0, 9], [0.5, 1.0], [-1, 0]])
def test_bad_actions_are_refused(actions):
    env = gym.make_vec(IDS[1], 2)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="actions"):
        env.step(np.array(actions))
