"""Our hedge beside the delta hedge and pfhedge's, on the same paths, without and with a fee."""

from pathlib import Path

import torch
import tyro
from hedgers import ALPHA, Band, Hedge, deep_hedge, delta_hedge, greedy, judge, with_best_threshold
from suite.tables import figure, show

from torch_cvar import load_policy, train

FEE, STEPS = 0.001, 5_000_000


def ours(folder: Path, fee: float, seed: int) -> Hedge:
    if not (folder / "summary.json").exists():
        train(
            Band if fee else "hedging",
            env_kwargs={"fee": fee},
            alpha=ALPHA,
            max_env_steps=STEPS,
            choice_steps=0,
            seed=seed,
            run_dir=folder,
            resume=folder.exists(),
            quiet=True,
        )
    return greedy(load_policy(folder))


def main(
    seeds: tuple[int, ...] = (0, 1, 2),
    paths: int = 200_000,
    run_dir: Path = Path("runs/hedges"),
    save: bool = False,
) -> None:
    torch.set_num_threads(1)
    rivals = {"Black-Scholes delta": [delta_hedge], "pfhedge": [deep_hedge(seed) for seed in seeds]}
    rows: dict[str, dict[str, object]] = {}
    for fee, column in (0, "costs of 0.5%"), (FEE, f"and a fee of {FEE} a trade"):
        hedges = rivals | {"ours": [ours(run_dir / f"{fee:g}-{seed}", fee, seed) for seed in seeds]}
        for name in rivals if fee else ["Black-Scholes delta"]:
            tuned = [with_best_threshold(each, paths // 10, fee) for each in rivals[name]]
            hedges[f"{name} with a threshold"] = tuned
        for name, each in hedges.items():
            cvars = [judge(hedge, paths, fee).cvar for hedge in each]
            rows.setdefault(name, {"hedge": name})[column] = figure(cvars, ".4f")
    show("hedging", [*rows.values()], save=save)


if __name__ == "__main__":
    tyro.cli(main)
