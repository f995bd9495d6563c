import os
import signal
from pathlib import Path

import pytest
from torch.distributed import run as torchrun

from processes import Forked, run_ranks
from runs import (
    BETTING,
    ROOT,
    TETRIS,
    assert_same_weights,
    flags,
    logged_steps,
    steps_of,
    wait_for_iteration,
)
from torch_cvar import Run, train

TORCHRUN = "--standalone --local-addr=127.0.0.1 --nproc-per-node=2 --max-restarts=2"
TORCHRUN += " --start-method=fork --run-path"  # So that no worker has to import torch again.


def on_two_ranks(options):
    run_ranks(2, ROOT / "train.py", *flags(options))


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finds the workers in /proc")
def test_a_killed_worker_is_restarted_and_the_result_is_that_of_one_process(tmp_path):
    options = TETRIS | {"iterations": 40, "episodes": 101, "checkpoint_seconds": 0}
    words = [*TORCHRUN.split(), ROOT / "train.py", *flags(options | {"run_dir": tmp_path / "two"})]
    with Forked(torchrun.__file__, *words, GLOO_SOCKET_IFNAME="lo") as agent:
        wait_for_iteration(agent, tmp_path / "two", 5)
        workers = Path(f"/proc/{agent.pid}/task/{agent.pid}/children").read_text().split()
        os.kill(int(workers[-1]), signal.SIGKILL)
        status, output = agent.finish()
    assert status == 0, output
    assert (output.count("Resuming"), output.count("fresh episodes")) == (1, 1)
    assert_same_weights(Run(tmp_path / "two"), train(run_dir=tmp_path / "one", **options), 1e-9)
    assert logged_steps(tmp_path / "two", "batch/cvar") == steps_of(Run(tmp_path / "one"))


def test_a_run_resumes_with_another_number_of_ranks(tmp_path):
    options = BETTING | {"algorithm": "gcvar", "schedule": "constant"}
    train(run_dir=tmp_path / "mixed", **options | {"iterations": 2})
    on_two_ranks({"run_dir": tmp_path / "mixed", "resume": True, "iterations": 4})
    mixed = train(run_dir=tmp_path / "mixed", resume=True, iterations=6)
    assert_same_weights(mixed, train(run_dir=tmp_path / "one", **options), 1e-6)


def test_capped_ppo_learns_on_two_ranks(tmp_path):
    options = {"env": "toy_envs:Gamble-v0", "alpha": 0.2, "episodes": 200, "iterations": 15}
    on_two_ranks(options | {"lr": 0.02, "final_episodes": 500, "run_dir": tmp_path})
    assert Run(tmp_path).summary["greedy"]["cvar"] > 0.6
    assert Run(tmp_path).env_steps == 200 * 15  # No episode is played twice.


def test_two_ranks_start_from_a_rule_and_agree_on_a_result(tmp_path):
    options = {
        "env": "toy_envs:Gamble-v0",
        "alpha": 0.5,
        "max_env_steps": 2000,
        "run_dir": tmp_path,
    }
    on_two_ranks(options | {"init_from": "random", "imitation_steps": 100, "batch_steps": 200})
    summary = Run(tmp_path).summary
    assert "on validation episodes" in summary["verdict"][1]
    assert summary["baseline"]["episodes"] == summary["result"]["episodes"] > 100
    assert summary["evaluation_steps"] <= summary["env_steps"]
