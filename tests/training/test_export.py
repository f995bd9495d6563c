"""An exported file acts as `Agent` does."""

import json
import random
from functools import partial

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from torch.distributions import Normal, Uniform
from torch.nn.functional import softplus

from torch_cvar import Agent, evaluate_policy, train
from torch_cvar.cli import main
from torch_cvar.environments import named_values
from toy_envs import AnySpaces, Masked

SMALL = {"iterations": 2, "episodes": 20, "alpha": 0.5, "eval_episodes": 2, "final_episodes": 2}


class Anything(AnySpaces):
    def step(self, action):
        self.steps += 1
        reward = sum(named_values("", action).values()) + self.np_random.normal()
        return self.observation_space.sample(), reward, self.steps == 3, False, {}


MIXED = spaces.Dict(
    a=spaces.MultiBinary(2), b=spaces.Box(0, 99, (1,), np.int32), c=spaces.Box(0, 1)
)
CASES = {
    "boxes": (partial(Anything, spaces.Box(50, 90, (2, 2)), spaces.Box(2, 3, (2,))), {}),
    "discrete": (partial(Anything, spaces.Discrete(9, start=2), spaces.Discrete(3, start=-1)), {}),
    "multi": (
        partial(Anything, spaces.MultiDiscrete([2, 3]), spaces.MultiDiscrete([3, 2])),
        {"algorithm": "gcvar"},
    ),
    "nested": (partial(Anything, spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1)]), MIXED), {}),
    "picture": (
        partial(Anything, spaces.Box(0, 255, (12, 12, 1), np.uint8), spaces.Discrete(4)),
        {},
    ),
    "masked": (partial(Masked, "info"), {"budget_waves": 2}),
    "tetris": (partial(gym.make, "CVaR/Tetris-v0", max_steps=9), {"algorithm": "gcvar"}),
}


def played(run, env):
    """Seven steps' inputs, in the documented form, and the agent's actions."""
    agent, space, rows = Agent(run.load_policy(), env, greedy=True), env.observation_space, []
    while len(rows) < 7:
        observation, info = env.reset(seed=len(rows))
        action, total, step, ended = agent.start(observation, info), 0.0, 0, False
        while not ended:
            shown = observation["features"] if "features" in getattr(space, "spaces", ()) else None
            if shown is None:
                shown = spaces.flatten(space, observation) if space.shape is None else observation
            rows.append((shown, total, step, info.get("action_mask"), action))
            observation, reward, terminated, truncated, info = env.step(action)
            total, step, ended = total + reward, step + 1, terminated or truncated
            action = ended or agent.step(observation, reward, info)
    *columns, actions = zip(*rows[:7], strict=True)
    inputs = dict(
        zip(("observation", "return_so_far", "step", "action_mask"), columns, strict=True)
    )
    return inputs, np.array([list(named_values("", action).values()) for action in actions])


@pytest.mark.parametrize(("case", "kind"), [*((case, "onnx") for case in CASES), ("masked", "pt2")])
def test_the_file_gives_the_agents_actions(case, kind, tmp_path):
    make, options = CASES[case]
    run = train(make, run_dir=tmp_path, lr=0.03, quiet=True, **SMALL | options)
    examples = run.export(path := tmp_path / f"policy.{kind}")
    assert ("step" in examples) == ("algorithm" not in options)
    inputs, wanted = played(run, make())
    for rows in 1, 2, 7:
        feed = {k: np.array(inputs[k][:rows], v.numpy().dtype) for k, v in examples.items()}
        if kind == "onnx":
            (actions,) = onnxruntime.InferenceSession(path).run(["action"], feed)
        else:
            actions = torch.export.load(path).module()(
                **{k: torch.tensor(v) for k, v in feed.items()}
            )
        assert np.asarray(actions).reshape(rows, -1) == pytest.approx(wanted[:rows], abs=1e-4)


def test_the_metadata_is_strict_json_and_names_the_actions_columns(tmp_path):
    actions = spaces.Dict(order=spaces.Box(0, np.inf, (2,)), cover=spaces.Discrete(2))
    make = partial(Anything, spaces.Box(-np.inf, 5), actions)
    bounded = {"objective": "constrained", "bound": -3.0}
    run = train(make, run_dir=tmp_path, quiet=True, **SMALL | bounded)
    run.export(path := tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(path)
    metadata = session.get_modelmeta().custom_metadata_map
    about, _ = (
        json.loads(metadata[f"torch_cvar.{key}"], parse_constant=pytest.fail)
        for key in ("policy", "spaces")
    )
    assert about["bound"] == -3
    observation, info = make().reset(seed=0)
    feed = {"observation": [observation], "return_so_far": [0], "step": [0]}
    ((row,),) = session.run(["action"], {name: np.float32(x) for name, x in feed.items()})
    for name, value in Agent(run.load_policy(), make()).start(observation, info).items():
        assert row[about["action_columns"][f"action[{name!r}]"]] == pytest.approx(value, abs=1e-4)
    assert evaluate_policy(path, make, 0.5, 4).episodes == 4
    actions = spaces.Dict(order=spaces.Box(0, 9, (2,)), cover=spaces.Discrete(2))
    with pytest.raises(ValueError, match="actions of 0 to inf"):
        evaluate_policy(path, partial(Anything, spaces.Box(-np.inf, 5), actions), 0.5, 4)


def test_the_commands_warn_of_an_unfinished_run(tmp_path, capsys):
    train("betting", run_dir=tmp_path, quiet=True, **SMALL)
    export = ["export", str(tmp_path), "--output", str(tmp_path / "policy.pt2")]
    for finished in True, False:
        for command in export, ["evaluate", str(tmp_path), "--episodes", "20"]:
            assert main(command) == 0
            assert ("is unfinished" in capsys.readouterr().err) != finished
        (tmp_path / "summary.json").unlink(missing_ok=True)


def test_the_command_names_the_inputs_and_a_branching_policy_is_refused(tmp_path, capsys):
    class Branching(torch.nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs if inputs.sum() > 0 else -inputs)

    train("betting", run_dir=tmp_path / "plain", quiet=True, **SMALL)
    assert main(["export", str(tmp_path / "plain"), "--output", str(tmp_path / "p.pt2")]) == 0
    assert "return_so_far: float32 (batch)" in capsys.readouterr().out
    run = train("betting", policy=Branching(2, 9), run_dir=tmp_path / "own", quiet=True, **SMALL)
    with pytest.raises(ValueError, match="cannot export this policy"):
        run.export(tmp_path / "own.pt2")
    assert not (tmp_path / "own.pt2").exists()


class Head(torch.nn.Linear):
    def __init__(self, distribution):
        super().__init__(1, 1)
        self.distribution = distribution

    def forward(self, inputs):
        return self.distribution(super().forward(inputs))


def untrained(policy, folder, observations=None):
    make = partial(Anything, observations or spaces.Box(0, 1), spaces.Box(0, 1))
    return make, train(make, policy=policy, run_dir=folder, quiet=True, **SMALL | {"iterations": 0})


@pytest.mark.parametrize("kind", ["onnx", "pt2"])
def test_a_float64_policy_runs(kind, tmp_path):
    make, run = untrained(Head(lambda x: Normal(softplus(x) / 3, 1)).double(), tmp_path)
    run.export(path := tmp_path / f"policy.{kind}")
    inputs, wanted = played(run, make())
    feed = np.array(inputs["observation"])
    if kind == "onnx":
        (actions,) = onnxruntime.InferenceSession(path).run(["action"], {"observation": feed})
    else:
        actions = torch.export.load(path).module()(observation=torch.tensor(feed)).detach()
    assert np.asarray(actions) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (lambda x: Uniform(0 * x, 1 + 0 * x), "gives NaN"),
        (lambda x: Normal(0 * x + random.random(), 1), "acts differently"),
    ],
)
def test_a_file_that_would_act_wrongly_is_not_written(distribution, message, tmp_path):
    random.seed(0)
    with pytest.raises(ValueError, match=message):
        untrained(Head(distribution), tmp_path)[1].export(tmp_path / "policy.pt2")
    assert not (tmp_path / "policy.pt2").exists()
