"""The Tetris arms, over several seeds. The arms of one seed share their warm start."""

from pathlib import Path
from typing import Any

from torch_cvar.evaluation import Evaluation
from torch_cvar.runs.training import finished_run

RARE_TAIL = {
    "alpha": 0.01,
    "episodes": 200,
    "schedule": "constant",
    "iterations": 100,
    "eval_every": 5,
    "eval_episodes": 3000,
}
# The rare-tail step sizes are the best that benchmarks/step_sizes.py finds, on other seeds.
_WEIGHTED = RARE_TAIL | {"lr": 8e-5, "importance_sampling": True}
ARMS: dict[str, dict[str, Any]] = {
    "CVaRSGD": {"objective": "cvar"},
    "policy gradient": {"objective": "mean"},
    "GCVaR": RARE_TAIL | {"lr": 4e-5},
    "IS_GCVaR": _WEIGHTED | {"tilt_height": 0, "refit_episodes": 2000},  # As in the paper.
    "IS on high stacks": _WEIGHTED,
}
_QUICK = {
    "warm_start": 20,
    "warm_start_episodes": 200,
    "episodes": 200,
    "iterations": 4,
    "eval_every": 2,
    "eval_episodes": 200,
    "final_episodes": 400,
}


def tetris_arms(
    directory: Path, seeds: int, quick: bool, threads: int | None
) -> tuple[dict[str, list[dict[str, Any]]], dict[str, list[Evaluation]]]:
    """Per arm and seed: the figures, and the final policy's fresh games."""
    arms: dict[str, list[dict[str, Any]]] = {name: [] for name in ARMS}
    finals: dict[str, list[Evaluation]] = {name: [] for name in ARMS}
    for seed in range(seeds):
        for name, options in ARMS.items():
            print(f"seed {seed} of 0..{seeds - 1}: {name}", flush=True)
            folder = directory / "runs" / f"{name.lower().replace(' ', '-')}-{seed}"
            options = options | (_QUICK if quick else {}) | {"seed": seed}
            options["choice_steps"] = 0  # The paper judges the last policy.
            run = finished_run(folder, options, threads=threads, quiet=True)
            finals[name].append(run.evaluate(seed=seed, greedy=False, threads=threads))
            arms[name].append({"seed": seed, "final": finals[name][-1].as_dict()} | curves(run))
    return arms, finals


def curves(run: Any) -> dict[str, Any]:
    """A run's evaluations, with iterations and seconds counted from the warm start's end."""
    start, seconds = run.config["warm_start"], run.history["speed/seconds"][:, 1]
    mean, cvar = (run.history[f"evaluation/{name}"] for name in ("mean", "cvar"))
    kept = mean[:, 0] >= start
    iterations = mean[kept, 0].long()
    return {
        "iterations": (iterations - start).tolist(),
        "seconds": (seconds[iterations - 1] - seconds[start - 1]).tolist(),
        "mean": mean[kept, 1].tolist(),
        "cvar": cvar[kept, 1].tolist(),
        "weights": run.summary["weights"],
    }
