"""Our hedge beside the delta hedge and pfhedge's, on the same paths, without and with a fee."""

from pathlib import Path

import torch
import tyro
from hedgers import (
    ALPHA,
    Band,
    Hedge,
    deep_hedge,
    delta_hedge,
    greedy,
    judge,
    with_best_threshold,
)

from torch_cvar import load_policy, train

FEE, STEPS = 0.001, 5_000_000


def ours(folder: Path, fee: float, seed: int) -> Hedge:
    if not (folder / "summary.json").exists():
        train(
            Band if fee else "hedging",
            env_kwargs={"fee": fee},
            alpha=ALPHA,
            max_env_steps=STEPS,
            seed=seed,
            run_dir=folder,
            resume=folder.exists(),
            quiet=True,
        )
    return greedy(load_policy(folder))


def report(name: str, hedge: Hedge, paths: int, fee: float) -> None:
    result = judge(hedge, paths, fee)
    low, high = result.cvar_interval
    figures = f"CVaR {result.cvar:.5f} ({low:.5f}, {high:.5f})  mean {result.mean:.5f}"
    print(f"fee {fee:<6g}{name:40}{figures}", flush=True)


def main(
    seeds: tuple[int, ...] = (0, 1, 2), paths: int = 200_000, run_dir: Path = Path("runs/hedges")
) -> None:
    torch.set_num_threads(1)
    rivals = {"delta": delta_hedge} | {f"pfhedge, seed {seed}": deep_hedge(seed) for seed in seeds}
    for fee in 0, FEE:
        for name, hedge in rivals.items():
            report(name, hedge, paths, fee)
            if fee or name == "delta":
                tuned = with_best_threshold(hedge, paths // 10, fee)
                report(f"{name}, with a threshold", tuned, paths, fee)
        for seed in seeds:
            report(f"ours, seed {seed}", ours(run_dir / f"{fee:g}-{seed}", fee, seed), paths, fee)


if __name__ == "__main__":
    tyro.cli(main)
