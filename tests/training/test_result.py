"""A run's one result, and the file that holds its policy without its training data."""

import json
import shutil

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces

from runs import ROOT, assert_same_weights
from torch_cvar import Agent, EpisodeSampler, Run, RunError, evaluate, evaluate_policy, train
from torch_cvar.cli import main

SECRETS = np.float32([1234.5677, 7654.3213, 4242.4243])


class Ledger(gym.Env):
    """It shows one of three figures, and pays the action that is taken."""

    observation_space, action_space = spaces.Box(0, 1e4, (1,)), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.choice(SECRETS, 1), {}

    def step(self, action):
        return SECRETS[:1], float(action), True, False, {}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    sizes = {"iterations": 1, "batch_steps": 64, "eval_episodes": 40, "final_episodes": 120}
    sizes |= {"choice_steps": 0}
    folder = tmp_path_factory.mktemp("run")
    return train(f"{__file__}:Ledger", alpha=0.25, run_dir=folder, quiet=True, **sizes)


def test_every_way_to_play_defaults_to_the_result(run, capsys):
    agent, env = Agent(run.load_policy(), Ledger()), Ledger()
    plain = {float(agent.start(*env.reset(seed=seed))) for seed in range(60)}
    result = run.evaluate()
    assert set(result.returns.tolist()) == plain
    assert result != run.evaluate(greedy=False)
    assert result == evaluate_policy(run) == evaluate_policy(run.directory)
    assert result == evaluate(EpisodeSampler(Ledger, run.load_policy()), 120, 0.25, seed=0)
    assert main(["evaluate", str(run.directory), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["play"], printed["mean"]) == ("greedy", result.mean)
    assert (
        run.summary["result"]
        == {"play": "greedy", "iteration": 1, "last": True} | run.summary["greedy"]
    )


def test_without_its_checkpoint_a_run_holds_no_observation_and_still_plays(run, tmp_path):
    def leaking():
        files = (path for path in shared.iterdir() if path.is_file())
        return {p.name for p in files if any(x.tobytes() in p.read_bytes() for x in SECRETS)}

    shared = shutil.copytree(run.directory, tmp_path / "shared")
    assert leaking() == {"checkpoint.pt"}
    (shared / "checkpoint.pt").unlink()
    assert Run(shared).evaluate(best=True) == run.evaluate(best=True)
    assert Run(shared).history.keys() == run.history.keys()
    with pytest.raises(RunError, match="cannot resume.*--init-from"):
        train(run_dir=shared, resume=True, iterations=3)
    again = train(
        init_from=shared, iterations=0, final_episodes=40, run_dir=tmp_path / "on", quiet=True
    )
    assert_same_weights(again, run)


def test_a_resume_writes_a_lost_policy_file_anew(run, tmp_path):
    folder = shutil.copytree(run.directory, tmp_path / "run")
    (folder / "policy.pt").write_bytes(b"half")
    assert_same_weights(train(run_dir=folder, resume=True, quiet=True), run)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_run_has_a_result_too(version):
    for path in ROOT.glob(f"tests/project/format_{version}/*/summary.json"):
        stored = json.loads(path.read_text())
        assert Run(path.parent).summary["result"] == {"play": "greedy"} | stored["greedy"]
        return
    pytest.fail("no stored run has a summary")


def test_an_exported_file_says_what_it_is_and_holds_no_path(run, tmp_path):
    run.export(file := tmp_path / "policy.onnx")
    assert b".py" not in file.read_bytes()
    metadata = onnxruntime.InferenceSession(file).get_modelmeta().custom_metadata_map
    about = json.loads(metadata["torch_cvar.policy"])
    assert list(about["inputs"]) == ["observation", "return_so_far", "step"]
    assert (about["play"], about["alpha"], about["figures"]) == (
        "greedy",
        0.25,
        run.summary["greedy"],
    )
    with pytest.raises(ValueError, match="only greedy play"):
        evaluate_policy(file, Ledger, 0.5, 20, greedy=False)
