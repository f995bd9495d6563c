import json
import re

import gymnasium as gym
import pytest
from torch.distributions import Bernoulli

from runs import board
from torch_cvar import Run, train
from torch_cvar.cli import main
from toy_conditions import STORM, Drifting, Insurance, TiltedInsurance

pytestmark = pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
FEW = {"alpha": 0.001, "eval_every": 1000, "eval_episodes": 10, "final_episodes": 10, "quiet": True}
FEW |= {"choice_steps": 0}
WEIGHTED = FEW | {"importance_sampling": True, "iterations": 12, "lr": 0.01}
SOURCES = {
    "conditions": {"env": Insurance, "conditions": {"storm": Bernoulli(0.0004)}},
    "tilt": {"env": TiltedInsurance, "tilt": 7.0},
}
SIZES = {"capped-ppo": {"batch_steps": 600}, "gcvar": {"episodes": 200}}


@pytest.mark.parametrize(("objective", "insures"), [("cvar", True), ("mean", False)])
@pytest.mark.parametrize("algorithm", SIZES)
@pytest.mark.parametrize("source", SOURCES)
def test_it_learns_for_the_true_distribution(tmp_path, source, algorithm, objective, insures):
    """Storms fill the batch. Without its weights, the mean too would be best with insurance."""
    options = WEIGHTED | SOURCES[source] | SIZES[algorithm]
    run = train(run_dir=tmp_path, algorithm=algorithm, objective=objective, **options)
    assert run.summary["greedy"]["mean"] == pytest.approx(-insures, abs=0.3)
    assert run.history["batch/mean"][:, 1].min() > -2


def test_the_same_steps_of_plain_sampling_do_not_find_the_storm(tmp_path):
    options = FEW | SOURCES["conditions"] | {"iterations": 12, "lr": 0.01, "batch_steps": 600}
    run = train(run_dir=tmp_path, **options)
    assert "proposal/storm" not in run.history
    result = run.evaluate(2000, greedy=True, importance_sampling=True)
    assert result.cvar == pytest.approx(-40, rel=0.1)
    stressed = run.evaluate(200, 1, greedy=True, conditions={"storm": Bernoulli(1.0)})
    assert stressed.mean == -100


def test_capped_ppo_fits_an_environments_own_tilt(tmp_path):
    options = {"alpha": 0.02, "iterations": 3, "refit_episodes": 600, "batch_steps": 256}
    run = train(Drifting, run_dir=tmp_path, algorithm="capped-ppo", **WEIGHTED | options)
    assert run.history["update/tilt"][-1, 1] < -0.5
    assert run.env_steps == 4 * 600 + 3 * 256


def test_from_the_command_line_to_the_worst_episode(tmp_path, capsys):
    def says(*words):
        assert main([*words]) == 0
        return capsys.readouterr().out

    folder, sizes = str(tmp_path / "run"), ["--eval-episodes", "20", "--final-episodes", "600"]
    start = ["train", "--env", "toy_conditions:Insurance", "--conditions", STORM, *sizes]
    rest = ["--importance-sampling", "--alpha", "1e-4", "--objective", "mean", "--lr", "0.01"]
    closing = says(*start, *rest, "--iterations", "3", "--batch-steps", "600", "--run-dir", folder)
    assert re.search(r"storm = 1 +share +0.04% +100%", closing)
    stored = json.loads((tmp_path / "run" / "config.json").read_text())
    assert stored["conditions"] == {"storm": {"family": "Bernoulli", "probs": 0.0004}}
    assert stored["algorithm"] == "capped-ppo"
    assert Run(folder).summary["greedy"]["cvar"] == -100
    assert {"Results/conditions/text_summary", "proposal/storm"} <= {
        *board(folder).Tags()["tensors"]
    }
    plot = ["--plot", str(tmp_path / "tail.png")]
    (worst,) = json.loads(says("evaluate", folder, "--json", "--worst", "1", *plot))["worst"]
    assert (worst["return"], worst["conditions"]) == (-100, {"storm": 1})
    replayed = Run(folder).replay(worst["id"])
    assert (replayed.repeated, replayed.returns_so_far[-1]) == (True, -100)
    assert "typical return of 0, and -100" in says("watch", folder, "--greedy", "--episodes", "99")
    assert "weighted back" not in says("evaluate", folder, "--plain", "--alpha", "0.1")
    says("train", "--run-dir", folder, "--resume", "--conditions", STORM, "--iterations", "4")
    assert main(["train", "--run-dir", folder, "--resume", "--conditions", "storm=Chi2(1)"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"env": Insurance, "conditions": STORM, "tilt": 0.0},
            "--tilt is for an environment's own",
        ),
        ({"env": Insurance, "conditions": "storm=0.1"}, "must be a distribution"),
        ({"env": "CartPole-v1", "algorithm": "capped-ppo"}, "offers no tilted dynamics"),
        (
            {"env": gym.vector.SyncVectorEnv([Drifting]), "algorithm": "capped-ppo"},
            "later episodes without a tilt",
        ),
    ],
)
def test_bad_options_are_refused_before_a_folder_is_made(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        train(run_dir=tmp_path / "run", **WEIGHTED | options)
    assert not (tmp_path / "run").exists()
