"""Runs with `memory=True`, and the advice to use it."""

from functools import partial

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv

from processes import run_ranks
from runs import ROOT, assert_same_weights, flags
from torch_cvar import Agent, CVaRVectorWrapper, Run, evaluate_policy, train
from torch_cvar._errors import OptionError
from toy_costs import plain_episodes
from toy_envs import AnySpaces
from toy_memory import Cue, Recaller

pytestmark = pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
OPTIONS = {"env": "toy_memory:Cue", "alpha": 0.2, "max_env_steps": 20_000, "quiet": True}
TINY = OPTIONS | {"max_env_steps": 2400, "memory": True}
SEEDS = [{"seed": seed} for seed in range(50)]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(run_dir=tmp_path_factory.mktemp("memory"), memory=True, **OPTIONS)


@pytest.fixture(scope="module")
def forgetful(tmp_path_factory):
    return train(run_dir=tmp_path_factory.mktemp("none"), **OPTIONS)


def suggests_memory(run):
    return "Try --memory" in " ".join(run.summary["verdict"])


def test_it_learns_what_a_policy_without_one_cannot(run, forgetful):
    assert run.summary["result"]["cvar"] == 0
    assert forgetful.summary["result"]["cvar"] < -3
    assert not plain_episodes(Cue(), Agent(run.load_policy(), Cue()), SEEDS, "wrong").any()
    assert not run.replay(run.evaluate(20).worst(1)[0]["id"]).returns_so_far[-1]


def test_it_is_suggested_only_where_the_past_matters(run, forgetful, tmp_path):
    assert suggests_memory(forgetful)
    assert not suggests_memory(run)
    short = OPTIONS | {"max_env_steps": 15_000, "lr": 1e-5}  # It still makes mistakes.
    assert not suggests_memory(train(run_dir=tmp_path, env_kwargs={"lag": 0}, **short))


def test_a_level_in_the_rewards_hides_nothing(tmp_path):
    options = OPTIONS | {"env_kwargs": {"level": 1e5 + 0.1}}
    assert suggests_memory(train(run_dir=tmp_path / "none", **options))
    run = train(run_dir=tmp_path / "memory", **options | {"memory": True, "max_env_steps": 2400})
    assert run.export(tmp_path / "policy.pt2")["return_so_far"].dtype == torch.float64


def test_it_comes_into_use_only_where_something_is_hidden(run, tmp_path):
    assert run.history["update/memory"][[0, -1], 1].tolist() == [0, 1]
    observed = train(run_dir=tmp_path, env_kwargs={"lag": 0}, memory=True, **OPTIONS)
    assert not observed.history["update/memory"][:, 1].any()
    assert observed.summary["result"]["cvar"] == 0


def test_a_file_needs_only_its_own_state(run, tmp_path):
    run.export(path := tmp_path / "policy.onnx")
    session, env = onnxruntime.InferenceSession(path), Cue()
    for seed in range(10):
        (observation, info), step, ended = env.reset(seed=seed), 0, False
        state = np.zeros((1, session.get_inputs()[-1].shape[1]))
        while not ended:
            inputs = {"observation": [observation], "return_so_far": [0], "step": [step]}
            inputs = {name: np.float32(each) for name, each in inputs.items()}
            inputs |= {"action_mask": info["action_mask"][None] > 0, "state": state}
            action, state = session.run(["action", "next_state"], inputs)
            observation, reward, ended, _, info = env.step(action[0])
            step += 1
            assert reward == 0


@pytest.mark.parametrize(
    ("observations", "actions", "name", "greedy"),
    [
        (spaces.Box(50, 90, (2, 2)), spaces.Box(2, 3, (2,)), "policy.onnx", False),
        (spaces.Discrete(4, start=2), spaces.MultiDiscrete([3, 2]), "policy.pt2", True),
        (spaces.Box(0, 255, (12, 12, 1), np.uint8), spaces.Discrete(4), "policy.onnx", False),
    ],
)
def test_a_file_plays_the_runs_own_episodes(tmp_path, observations, actions, name, greedy):
    env = partial(AnySpaces, observations, actions)
    run = train(
        run_dir=tmp_path,
        **TINY | {"env": env, "max_env_steps": 1100, "lr": 0.03, "choice_steps": 0},
    )
    run._stored["policy"]["summary_gain"].fill_(0.5)  # Nothing is hidden, so it was zero.
    run.export(tmp_path / name, greedy=greedy)
    own, of_file = run.evaluate(40, greedy=greedy), evaluate_policy(tmp_path / name, env, 0.2, 40)
    torch.testing.assert_close(own.returns, of_file.returns, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("vectorization", "cut"), [("sync", 2), ("sync", 14), ("async", 14)])
def test_a_resume_is_exact(tmp_path, vectorization, cut):
    options = TINY | {"vectorization": vectorization, "num_envs": 3, "limits": {"wrong": 3}}
    options |= {"max_env_steps": 2400, "batch_steps": 150, "choice_steps": 0}
    whole = train(run_dir=tmp_path / "whole", **options)
    with pytest.raises(ZeroDivisionError):
        train(
            run_dir=tmp_path / "cut", callback=lambda x: 1 / (x["iteration"] - cut) > 9, **options
        )
    assert whole.history["update/memory"][13, 1] > 0
    assert_same_weights(whole, train(run_dir=tmp_path / "cut", resume=True, quiet=True))


def test_it_imitates_a_rule_that_remembers(tmp_path):
    run = train(run_dir=tmp_path, init_from=Recaller(), **TINY | {"max_env_steps": 4000})
    assert run.summary["result"]["mean"] > -0.1


def test_it_can_be_added_to_a_trained_policy_and_is_then_inherited(forgetful, run, tmp_path):
    start = {"iterations": 0, "quiet": True, "final_episodes": 20}
    more = {"memory": True, "limits": {"wrong": 3}}
    added = train(run_dir=tmp_path / "added", init_from=forgetful.directory, **more, **start)
    before = forgetful.evaluate(100, greedy=False).returns
    assert added.evaluate(100, greedy=False).returns.equal(before)
    assert train(run_dir=tmp_path / "kept", init_from=run.directory, **start).evaluate(50).cvar == 0
    with pytest.raises(OptionError, match="cannot be dropped"):
        train(run_dir=tmp_path / "dropped", init_from=run.directory, memory=False)


def test_scenarios_and_two_ranks(tmp_path):
    options = {k: v for k, v in OPTIONS.items() if k != "quiet"} | {"scenarios": "0:400"}
    run_ranks(2, ROOT / "train.py", *flags(options | {"memory": True, "run_dir": tmp_path}))
    assert Run(tmp_path).summary["result"]["mean"] > -0.2


def test_the_wrapper_teaches_a_loop_of_ones_own():
    def wrapped(memory=True):
        return CVaRVectorWrapper(SyncVectorEnv([Cue] * 16), 0.5, 15_000, seed=0, memory=memory)

    envs = wrapped()
    policy = torch.nn.Linear(envs.single_observation_space.shape[0], 2)
    optimizer, (observation, _) = torch.optim.Adam(policy.parameters(), 0.05), envs.reset(seed=0)
    for _ in range(15_000 // 256):
        log_probs = []
        for _ in range(16):
            choice = torch.distributions.Categorical(logits=policy(torch.from_numpy(observation)))
            observation, *_ = envs.step((actions := choice.sample()).numpy())
            log_probs.append(choice.log_prob(actions))
        advantages, valid = envs.advantages()
        optimizer.zero_grad()
        (-advantages * torch.stack(log_probs))[valid].mean().backward()
        optimizer.step()
    (loaded := wrapped()).load_state_dict(envs.state_dict())
    greedy = torch.no_grad()(lambda seen: policy(torch.from_numpy(seen)).argmax().item())
    assert evaluate_policy(greedy, lambda: loaded.wrap_single(Cue()), 0.5, 50).mean > -0.5
    with pytest.raises(ValueError, match="memory True"):
        wrapped(memory=False).load_state_dict(envs.state_dict())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"env": "tetris"}, "features for each action"), ({"algorithm": "gcvar"}, "capped-ppo")],
)
def test_what_cannot_work_is_refused(tmp_path, options, message):
    with pytest.raises(OptionError, match=message):
        train(run_dir=tmp_path, **TINY | options)
