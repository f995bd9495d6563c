"""`evaluate_policy`, against exact answers and plain loops."""

import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given, settings, strategies as st
from torch import nn

from runs import BETTING
from torch_cvar import evaluate_policy, train
from torch_cvar._errors import PolicyError
from toy_conditions import STORM, Insurance
from toy_envs import AnySpaces, Countdown, Masked, Scripted


class Guess(Scripted):
    """Shows a die in a dict, twice, and pays the die for repeating it, or else loses 10."""

    observation_space = spaces.Dict(die=spaces.Discrete(6, start=1), noise=spaces.Box(0, 1))
    action_space, length = spaces.Discrete(6, start=1), 2

    def observe(self):
        self.die = int(self.np_random.integers(1, 7))
        return {"die": self.die, "noise": np.float32([0.5])}

    def reward(self, action):
        return float(action if action == self.die else -10)


def vector_of(mode):
    return lambda: SyncVectorEnv([Guess] * 3, autoreset_mode=mode)


@pytest.mark.parametrize("env", [Guess, Guess(), *map(vector_of, AutoresetMode)])
def test_two_dice_have_their_exact_tail_in_any_form_of_environment(env):
    result = evaluate_policy(lambda seen: seen["die"], env, alpha=1 / 6, episodes=300, seed=1)
    assert result.cvar_interval[0] < (2 + 2 * 3 + 3 * 4) / 6 < result.cvar_interval[1]
    assert result.mean_interval[0] < 7 < result.mean_interval[1]
    batched = evaluate_policy(lambda seen: seen["die"], Guess, 1 / 6, 300, 1, batched=True)
    assert result.returns.equal(batched.returns)


def test_a_function_gets_the_very_observation():
    marker, seen = np.float64([0.1]), []
    env = gym.wrappers.TransformObservation(Scripted(), lambda _: marker, spaces.Box(0, 1))
    evaluate_policy(lambda observation: seen.append(observation) or 0, env, 1, 2)
    assert len(seen) == 6
    assert all(each is marker for each in seen)


def test_the_worst_episode_replays_and_the_result_plots_and_pickles():
    result = evaluate_policy(lambda seen: min(seen["die"], 5), Guess, 0.1, 300)
    (worst,) = result.worst(1)
    steps = result.replay(worst["id"]).steps
    assert worst["return"] == -20
    assert [(step["observation.die"], step["action"]) for step in steps] == [(6, 5)] * 2
    assert result.plot().axes[0].get_title("left").startswith("Returns, 300 episodes (")
    other = evaluate_policy(lambda _: 1, Guess, 0.1, 300, seed=1)
    with pytest.raises(ValueError, match="not an episode of this evaluation"):
        other.replay(worst["id"])
    with pytest.raises(ValueError, match="straight from evaluate_policy"):
        pickle.loads(pickle.dumps(result)).replay(worst["id"])


class Counter:
    """Gives its number of calls since the last reset."""

    def reset(self):
        self.calls = 0

    def __call__(self, observation):
        self.calls += 1
        return self.calls


SUMS = partial(AnySpaces, spaces.Discrete(2), spaces.Discrete(4))


@pytest.mark.parametrize("env", [SUMS, lambda: SyncVectorEnv([SUMS] * 3)])
def test_a_policy_with_a_memory_is_reset_for_each_episode(env):
    counter = Counter()
    for policy, reset in (
        (counter, None),
        (counter.__call__, None),
        (partial(counter), counter.reset),
    ):
        result = evaluate_policy(policy, env, 1, 10, reset=reset)
        assert result.returns.tolist() == [1 + 2 + 3] * 10
        assert result.replay(result.worst(10)[-1]["id"]).repeated


def test_a_function_may_fill_one_array_again():
    action, env = np.zeros(1), partial(AnySpaces, spaces.Box(0, 1), spaces.Box(0, 1))

    def refilling(observation):
        action[:] = observation
        return action

    results = [evaluate_policy(policy, env, 1, 20).returns for policy in (refilling, np.copy)]
    assert results[0].equal(results[1])


def test_a_module_may_give_logits_a_distribution_or_actions():
    logits = nn.Linear(2, 4)
    logits.weight.data.zero_(), logits.bias.data.copy_(torch.tensor([0.1, 0.2, 0.3, 0.4]).log())
    assert evaluate_policy(logits, SUMS, 1, 10).mean == 9
    assert evaluate_policy(logits, SUMS, 1, 2000, greedy=False).mean == pytest.approx(6, abs=0.15)
    logits.register_forward_hook(lambda _, __, output: output.argmin(1) + 1)
    assert evaluate_policy(logits, SUMS, 1, 10).mean == 3
    env, half = partial(AnySpaces, spaces.Box(0.5, 0.5), spaces.Box(0, 1)), nn.Dropout(0.9)
    assert evaluate_policy(half, env, 1, 10).mean == 1.5
    half.register_forward_hook(lambda _, __, output: torch.distributions.Normal(output / 2, 1))
    assert evaluate_policy(half, env, 1, 10).mean == 0.75
    assert half.training


def test_random_play_is_uniform_over_the_allowed_actions():
    assert (
        evaluate_policy("random", partial(Masked, "info"), 1, 50).mean > 0
    )  # It asserts its mask.
    for actions, mean in (spaces.Box(2, 4), 3), (spaces.MultiDiscrete([2, 5]), 2.5):
        result = evaluate_policy("random", partial(AnySpaces, spaces.Discrete(1), actions), 1, 999)
        assert result.mean == pytest.approx(3 * mean, abs=0.25)
        assert result.returns.std() > 0.9


def test_a_disaster_of_one_in_2500_is_measured_from_1000_episodes():
    result = evaluate_policy(lambda _: 0, Insurance, 0.001, 1000, conditions=STORM)
    assert result.cvar_interval[0] < -40 < result.cvar_interval[1] < -30
    assert result.replay(result.worst(1)[0]["id"]).returns_so_far[-1] == -100


class Recording(AnySpaces):
    def step(self, action):
        self.taken = action
        return 0, 0.0, True, False, {}


SIMPLE = st.sampled_from(
    [
        spaces.Discrete(3, start=-1),
        spaces.MultiDiscrete([[2, 3]], start=[[5, 0]]),
        spaces.MultiBinary(3),
        spaces.Box(-0.1, 0.7, (2, 2), np.float64),
        spaces.Box(-np.inf, np.inf, ()),
        spaces.Box(1, 4, (2,), np.int32),
        spaces.Box(0, 999, (1,), np.int64),
    ]
)


@settings(max_examples=40)
@given(SIMPLE | st.tuples(SIMPLE, SIMPLE).map(lambda s: spaces.Dict(a=s[0], b=spaces.Tuple(s))))
def test_any_action_in_the_space_reaches_the_environment_as_it_is(space):
    space.seed(0)
    action, env = space.sample(), Recording(spaces.Discrete(1), space)
    evaluate_policy(lambda _: action, env, 1, 1)
    np.testing.assert_equal(env.taken, action)


@pytest.mark.parametrize(
    ("space", "action", "message"),
    [
        (spaces.Discrete(2), 2, r"the action 2, which is not in Discrete\(2\)"),
        (spaces.Discrete(2), 0.5, "the action 0.5"),
        (spaces.Discrete(2), "left", "the action 'left'"),
        (spaces.Discrete(2), None, "lack a return statement"),
        (spaces.Discrete(2), (1, None), "Return the action alone"),
        (spaces.Discrete(2), [0.2, 0.8], r"the action \[0.2, 0.8\]"),
        (spaces.Box(0, 1, (1,)), 1.5, "Clip it"),
        (spaces.Box(0, 1, (1,)), np.nan, "the action nan"),
        (spaces.Box(0, 1, (2, 3)), np.zeros((3, 2)), "not in Box"),
        (spaces.Dict(a=spaces.Discrete(2)), {"b": 0}, r"has no action\['a'\]"),
    ],
)
def test_a_wrong_action_is_named(space, action, message):
    with pytest.raises(PolicyError, match=message):
        evaluate_policy(lambda _: action, Recording(spaces.Discrete(1), space), 1, 1)


def test_other_bad_input_is_named():
    with pytest.raises(PolicyError, match="an action for each of 5 observations"):
        evaluate_policy(lambda _: 0, Countdown, 1, 10, batched=True)
    with pytest.raises(TypeError, match="must be a function.*got dict"):
        evaluate_policy({}, Countdown)
    with pytest.raises(ValueError, match="only a run knows its environment"):
        evaluate_policy("random")
    with pytest.raises(ValueError, match="episodes must be"):
        evaluate_policy("random", Countdown, episodes=0)
    with pytest.raises(PolicyError, match="needs bounded actions"):
        evaluate_policy("random", Recording(spaces.Discrete(1), spaces.Box(0, np.inf)))


def test_a_run_its_module_and_its_exported_files_play_the_same_episodes(tmp_path):
    run = train(run_dir=tmp_path / "run", quiet=True, **BETTING | {"iterations": 12})
    expected = run.evaluate(300, 0.2, seed=4, greedy=True).returns
    assert len(expected.unique()) > 3
    for name in "policy.pt2", "policy.onnx":
        run.export(tmp_path / name)
    for policy in run, run.directory, run.load_policy(), *tmp_path.glob("policy.*"):
        assert evaluate_policy(policy, "betting", 0.2, 300, 4).returns.equal(expected), policy
    assert evaluate_policy(run, None, 1, 50, max_steps=1).lengths.max() == 1
    assert run.evaluate(50, 1).lengths.max() > 1
    with pytest.raises(PolicyError, match="does not fit this environment"):
        evaluate_policy(tmp_path / "policy.onnx", "CartPole-v1")


def test_a_reset_that_could_not_be_called_is_refused():
    module = torch.nn.Linear(4, 2)
    module.uses_progress = True
    with pytest.raises(ValueError, match="reset is not supported"):
        evaluate_policy(module, "CartPole-v1", reset=lambda: None)
