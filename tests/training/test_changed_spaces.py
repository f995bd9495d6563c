"""A trained policy in an environment whose spaces are laid out otherwise."""

from functools import partial

import numpy as np
import pytest
from gymnasium import spaces, wrappers

from torch_cvar import Agent, train
from toy_envs import Scripted

SMALL = {"alpha": 0.5, "iterations": 10, "batch_steps": 200, "lr": 0.01, "quiet": True}
SMALL |= {"eval_episodes": 4, "final_episodes": 40}


class Signals(Scripted):
    """Pays for following one signal. The other is noise."""

    def __init__(self, keys=("signal", "noise")):
        self.observation_space = spaces.Dict([(key, spaces.Box(0, 1)) for key in keys])

    def observe(self):
        self.right, other = self.np_random.integers(2, size=2)
        return {"signal": np.float32([self.right]), "noise": np.float32([other]), "hum": [0]}

    def reward(self, action):
        return float(action == self.right)


class Lamp(Signals):
    """The signal lights the first channel, or the last."""

    def __init__(self, axes=(0, 1, 2), top=255):
        self.axes = axes
        self.observation_space = spaces.Box(0, top, np.empty((12, 14, 3)).transpose(axes).shape)

    def observe(self):
        self.right, pixels = self.np_random.integers(2), np.zeros((12, 14, 3), np.float32)
        pixels[..., 2 * self.right] = 200
        return pixels.transpose(self.axes)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return {k: train(k, run_dir=tmp_path_factory.mktemp("run"), **SMALL) for k in (Signals, Lamp)}


@pytest.mark.parametrize(
    "changed",
    [partial(Signals, ("noise", "signal")), partial(Lamp, (2, 0, 1))],
    ids=["keys", "axes"],
)
def test_the_inputs_are_put_back_in_order(runs, changed, tmp_path):
    run, env = runs[changed.func], changed()
    assert run.evaluate(env=changed, greedy=True).cvar == 3
    agent = Agent(run.load_policy(), env, greedy=True)
    assert all(agent.start(*env.reset(seed=seed)) == env.right for seed in range(10))
    tuned = train(changed, init_from=run, run_dir=tmp_path, **SMALL | {"iterations": 1})
    assert tuned.history["batch/mean"][0, 1] > 2.5
    assert tuned.evaluate(greedy=True).cvar == 3
    with pytest.raises(ValueError, match="another layout of observations"):
        run.export(tmp_path / "policy.pt2", env=changed)


def test_a_flattened_observation_is_taken_as_it_comes(runs):
    flat = wrappers.FlattenObservation(Signals())
    assert runs[Signals].evaluate(env=flat, greedy=True).cvar == 3


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (partial(Signals, ("signal", "hum")), r"trained on .*\['noise'\].* has .*\['hum'\]"),
        (partial(Lamp, (1, 0, 2)), r"shape \(12, 14, 3\), but .* shape \(14, 12, 3\)"),
        (partial(Lamp, top=1), "pixels of up to 255"),
    ],
)
def test_what_cannot_be_put_back_is_refused(runs, changed, message):
    with pytest.raises(ValueError, match=message):
        runs[changed.func].evaluate(env=changed)


def test_reordered_actions_are_refused(tmp_path):
    def make(keys):
        env = Scripted()
        env.action_space = spaces.Dict([(key, spaces.Discrete(2)) for key in keys])
        return env

    run = train(partial(make, "ab"), run_dir=tmp_path, **SMALL | {"iterations": 0})
    with pytest.raises(ValueError, match=r"trained on action\['a'\]"):
        run.evaluate(env=partial(make, "ba"))
