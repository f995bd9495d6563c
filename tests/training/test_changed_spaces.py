"""A trained policy in an environment whose spaces are laid out otherwise."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers

from torch_cvar import Agent, evaluate_policy, train
from toy_envs import AnySpaces, Scripted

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
        (partial(Lamp, top=1), "values from 0 to 255 in observation, but .* from 0 to 1"),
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


BARE = partial(AnySpaces, spaces.Box(-8, 8, (2,)), spaces.Box(0, 10))
UNTRAINED = SMALL | {"iterations": 0, "final_episodes": 4}
ONES = np.ones(1, np.float32)


def table(observations, actions):
    return partial(AnySpaces, observations, actions)


@pytest.mark.parametrize(
    ("trained", "others", "message"),
    [
        (lambda: wrappers.RescaleAction(BARE(), -ONES, ONES), [BARE], "actions of -1 to 1"),
        (
            lambda: wrappers.RescaleObservation(BARE(), 0.0, 5.0),
            [BARE, lambda: wrappers.RescaleObservation(BARE(), 2.0, 7.0)],
            "values from 0 to 5",
        ),
        (
            table(spaces.Discrete(16), spaces.Discrete(2)),
            [
                table(spaces.Discrete(64), spaces.Discrete(2)),
                table(spaces.Discrete(16, start=1), spaces.Discrete(2)),
                table(spaces.Box(-5, 5, (16,)), spaces.Discrete(2)),
                table(spaces.Discrete(16), spaces.Discrete(2, start=1)),
                table(spaces.Discrete(16), spaces.Box(0, 1)),
            ],
            "this environment",
        ),
    ],
)
def test_every_form_of_a_policy_refuses_other_spaces(trained, others, message, tmp_path):
    run = train(trained, run_dir=tmp_path, **UNTRAINED)
    run.export(file := tmp_path / ("policy.onnx" if "actions" in message else "policy.pt2"))
    expected = run.evaluate(4, greedy=True).returns
    for policy in run, run.load_policy(), file:
        assert evaluate_policy(policy, trained, 0.5, 4).returns.allclose(expected)
        for other in others:
            with pytest.raises(ValueError, match=message):
                evaluate_policy(policy, other, 0.5, 4)
    for use in (
        lambda env: run.export(tmp_path / "other.pt2", env=env),
        lambda env: Agent(run.load_policy(), env()),
        lambda env: train(env, run_dir=tmp_path, resume=True),
    ):
        with pytest.raises(ValueError, match=message):
            use(others[0])


def test_other_bounds_in_the_same_units_are_played(tmp_path):
    run = train(BARE, run_dir=tmp_path, **UNTRAINED)
    assert run.evaluate(env=table(spaces.Box(-20, 20, (2,)), spaces.Box(0, 10))).episodes == 4


def test_a_run_leaves_the_users_normaliser_as_it_was(tmp_path):
    def make():
        return wrappers.NormalizeObservation(BARE())

    run, env = train(make, run_dir=tmp_path / "a", **UNTRAINED | {"iterations": 1}), make()
    own = env.obs_rms
    assert run.evaluate(env=env).returns.allclose(run.evaluate().returns)
    assert (env.obs_rms is own, own.count < 1, env.update_running_mean) == (True,) * 3
    with pytest.raises(ValueError, match="trained under 0 NormalizeObservation"):
        train(BARE, run_dir=tmp_path / "b", **UNTRAINED).evaluate(env=make)


class FarFromZero(Scripted):
    """Pays for saying whether the value is over a million. float32 has steps of 1/16 there."""

    observation_space, length = spaces.Box(-np.inf, np.inf, (1,), np.float64), 10

    def observe(self):
        self.value = 1e6 + self.np_random.uniform(-1, 1)
        return np.array([self.value])

    def reward(self, action):
        return float(action == (self.value > 1e6))


@pytest.mark.parametrize("options", [{}, {"algorithm": "gcvar", "batch_steps": 0, "episodes": 30}])
def test_observations_that_need_double_precision_keep_it(options, tmp_path):
    run = train(FarFromZero, run_dir=tmp_path, **SMALL | options)
    expected = run.evaluate(200, greedy=True).returns
    for name in "policy.onnx", "policy.pt2":
        assert run.export(tmp_path / name)["observation"].dtype == torch.float64
        assert evaluate_policy(tmp_path / name, FarFromZero, 0.5, 200).returns.equal(expected)
    agent, env = Agent(run.load_policy(), FarFromZero(), greedy=True), FarFromZero()
    values, fine = 1e6 + np.linspace(-1, 1, 401), run.load_policy().double()
    wanted = [Agent(fine, env, greedy=True).start([value], {}) for value in values]
    assert len(set(wanted)) == 2
    assert [agent.start([value], {}) for value in values] == wanted


def test_a_file_refuses_a_normaliser_and_masks_that_it_never_had(tmp_path):
    plain = table(spaces.Box(-np.inf, np.inf), spaces.Discrete(2))
    train(plain, run_dir=tmp_path, **UNTRAINED).export(file := tmp_path / "policy.pt2")
    with pytest.raises(ValueError, match="trained under 0 NormalizeObservation"):
        evaluate_policy(file, wrappers.NormalizeObservation(plain()), 1, 4)
    (env := plain()).action_masks = lambda: np.arange(2) == env.steps % 2
    with pytest.raises(ValueError, match="took a masked action"):
        evaluate_policy(file, env, 1, 20)


def test_a_file_with_no_stored_spaces_plays_where_its_types_fit(tmp_path, monkeypatch):
    choices = table(spaces.Discrete(3), spaces.Discrete(2))
    run = train(choices, run_dir=tmp_path, **UNTRAINED)
    with monkeypatch.context() as patch:
        patch.setattr("torch_cvar.runs._export.SPACES_KEY", "unread")
        run.export(file := tmp_path / "policy.pt2")
    assert evaluate_policy(file, choices, 1, 4).returns.equal(run.evaluate(4, greedy=True).returns)
    with pytest.raises(ValueError, match="actions of int64"):
        evaluate_policy(file, table(spaces.Discrete(3), spaces.Box(0, 1)), 1, 4)
