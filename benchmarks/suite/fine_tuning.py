"""What `--init-from` gains: a policy trained for the mean, and then for the CVaR."""

import tempfile
from pathlib import Path

import tyro

from tables import figure, show
from tasks import JUDGING_SEED, TASKS
from torch_cvar import train


def main(
    task: str = "hedging",
    seeds: tuple[int, ...] = (0, 1, 2),
    first_steps: int = 500_000,
    steps: int = 300_000,
    save: bool = False,
) -> None:
    chosen, results = TASKS[task], {}
    for seed in seeds:
        shared = {"alpha": chosen.alpha, "seed": seed, "quiet": True, "eval_every": 10**9}
        shared |= {"eval_episodes": 20, "final_episodes": 20, "choice_steps": 0}
        fresh = shared | {"env": chosen.env, "env_kwargs": chosen.kwargs}
        with tempfile.TemporaryDirectory() as folder:
            bold = train(
                objective="mean", max_env_steps=first_steps, run_dir=Path(folder, "a"), **fresh
            )
            runs = {
                "trained for the mean": bold,
                "then for the CVaR": train(
                    init_from=bold, max_env_steps=steps, run_dir=Path(folder, "b"), **shared
                ),
                "for the CVaR from nothing": train(
                    max_env_steps=steps, run_dir=Path(folder, "c"), **fresh
                ),
            }
            for label, run in runs.items():
                results.setdefault(label, []).append(
                    run.evaluate(chosen.episodes, seed=JUDGING_SEED)
                )
    rows = [
        {
            "policy": label,
            "mean": figure([r.mean for r in each], ".4f"),
            "CVaR": figure([r.cvar for r in each], ".4f"),
        }
        for label, each in results.items()
    ]
    show("fine-tuning", rows, save=save)


if __name__ == "__main__":
    tyro.cli(main)
