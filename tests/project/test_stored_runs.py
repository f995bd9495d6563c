"""The files in format_*/ were written once. Every release must open them as they are."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

from runs import logged_steps, steps_of
from torch_cvar import Run, evaluate_policy, train
from torch_cvar.algorithms._learner import Purpose, seed_for
from torch_cvar.evaluation import EpisodeId
from torch_cvar.integrations.sb3 import CVaRPPO
from toy_memory import Cue

STORED = Path(__file__).parent
NAMES = sorted(
    str(path.parent.relative_to(STORED)) for path in STORED.glob("format_*/*/config.json")
)
EPISODES = [
    line
    for path in sorted(STORED.glob("format_*/episode-ids.txt"))
    for line in path.read_text().splitlines()
]


@pytest.mark.parametrize("name", NAMES)
def test_the_policy_plays_as_it_did(name):
    run = Run(STORED / name)
    assert run.iterations == run.summary["iterations"] == len(run.history["speed/env_steps"])
    recorded = run.summary.get("result") or run.summary["greedy"]
    seed = seed_for(run.config["seed"], Purpose.FINAL)
    result = run.evaluate(seed=seed)
    assert (result.mean, result.cvar) == pytest.approx((recorded["mean"], recorded["cvar"]), 0.02)
    for cost, figures in recorded.get("costs", {}).items():
        assert result.costs[cost].cvar == pytest.approx(figures["cvar"], 0.02)


@pytest.mark.parametrize("name", NAMES)
def test_it_trains_on(name, tmp_path):
    before, folder = Run(STORED / name), shutil.copytree(STORED / name, tmp_path / name)
    after = train(run_dir=folder, resume=True, iterations=before.config["iterations"] + 1)
    assert after.history["speed/env_steps"][:-1].equal(before.history["speed/env_steps"])
    by_iteration = name.startswith(("format_1", "format_2"))
    expected = list(range(1, before.iterations + 2)) if by_iteration else steps_of(after)
    assert logged_steps(folder, "speed/env_steps") == expected


def test_a_bound_keeps_its_multiplier(tmp_path):
    folder = shutil.copytree(STORED / "format_3" / "bounded", tmp_path / "run")
    resumed = train(run_dir=folder, resume=True, iterations=4)
    *_, before, after = resumed.history["update/multiplier"][:, 1].tolist()
    assert 1.1 < after == pytest.approx(before, rel=0.4)


def test_a_stored_split_keeps_its_parts():
    parts = Run(STORED / "format_4" / "scenarios").scenarios.values()
    assert [(part[0], part[-1]) for part in parts] == [(0, 199), (220, 299), (320, 399)]


def test_an_exported_file_still_remembers():
    assert evaluate_policy(STORED / "format_4" / "memory.onnx", Cue, 0.2, 50).cvar == 0


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_saved_model_acts_as_it_did_and_trains_on(version, tmp_path):
    folder = STORED / f"format_{version}"
    model = CVaRPPO.load(folder / "pendulum.zip", make_vec_env("Pendulum-v1", 2))
    observations, actions = np.hsplit(np.loadtxt(folder / "pendulum-actions.txt"), [3])
    assert model.predict(observations, deterministic=True)[0] == pytest.approx(actions, abs=1e-5)
    steps = model.num_timesteps
    model.learn(512, reset_num_timesteps=False).save(tmp_path / "again")
    after = CVaRPPO.load(tmp_path / "again")
    assert after.num_timesteps == steps + 512
    assert 0 < np.abs(after.predict(observations, deterministic=True)[0] - actions).max() < 1


@pytest.mark.filterwarnings("ignore:The environment did not repeat")
@pytest.mark.parametrize("line", EPISODES)
def test_an_episodes_id_still_replays(line):
    """The checksum is tested on the stored return, since rounding differs between processors."""
    name, episode, total = line.split()
    replay = Run(STORED / name).replay(episode)
    assert replay.returns_so_far[-1] == pytest.approx(float(total))
    assert EpisodeId.parse(episode).matches(float(total), len(replay.steps))
    assert replay.repeated or replay.returns_so_far[-1] != float(total)
