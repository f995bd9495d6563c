"""The learning suite. docs/benchmarks.md describes its tasks."""

import json
import sys
import time
from pathlib import Path
from typing import Any, Literal

import tyro

from generated import REPORTING_SEEDS, TUNING_SEEDS
from report import Report
from results import Job, Store, workers
from tables import show
from tasks import HEAVY, PLAIN, TRADE_OFFS, UNSOLVED, generated_names, task_named
from torch_cvar._errors import OptionError
from torch_cvar.runs import checked_options

_SEEDS = {False: range(5), True: range(100, 105)}  # For reporting, and for tuning.


def _parsed(overrides: tuple[str, ...]) -> dict[str, Any]:
    options = {}
    for override in overrides:
        name, _, text = override.partition("=")
        try:
            options[name.replace("-", "_")] = json.loads(text)
        except ValueError:
            options[name.replace("-", "_")] = text
    try:
        return checked_options(options)
    except OptionError as error:
        raise SystemExit(f"--set: {error}") from None


def main(
    tasks: tyro.conf.Positional[tuple[str, ...]] = (),
    methods: tuple[Literal["cvar", "rule", "mean", "stock", "sb3", "wrapper"], ...] = ("cvar",),
    seeds: tuple[int, ...] = (),
    heavy: bool = False,
    tuning: bool = False,
    instances: int = 4,
    set: tuple[str, ...] = (),
    processes: int | None = None,
    run_dir: Path = Path("runs/suite"),
    keep_stock: bool = False,
    save: bool = False,
) -> None:
    """Train on each task with each seed, and report. Run it again to resume.

    Args:
        tasks: Names of tasks, or `trade-offs`, `generated`, `plain` or `unsolved`. By default,
            the first three of those.
        methods: What to train. The report shows every result that it finds.
        seeds: By default, five.
        heavy: Add LunarLander, Hopper and the inventory.
        tuning: Use other seeds and other generated tasks than those that are reported.
        instances: Generated tasks of each family.
        set: Training options for an ablation, as in `--set lr=0.001 hidden=[32,32]`.
        processes: By default, one for each core.
        run_dir: Where the results are kept.
        keep_stock: Add this folder's results of stock PPO to those that come with the suite.
        save: Store the tables, and write them into docs/benchmarks.md.
    """
    started, store, seeds = time.monotonic(), Store(run_dir, _parsed(set)), seeds or _SEEDS[tuning]
    tasks = tasks or ("trade-offs", "generated", "plain")
    groups = {"trade-offs": list(TRADE_OFFS), "plain": list(PLAIN), "unsolved": list(UNSOLVED)}
    if "generated" in tasks:
        groups["generated"] = generated_names(
            instances, TUNING_SEEDS if tuning else REPORTING_SEEDS
        )
    names = [name for word in tasks for name in groups.get(word, [word])] + list(HEAVY) * heavy
    names = list(dict.fromkeys(names))
    longest_first = sorted(names, key=lambda name: -task_named(name).steps)
    jobs = [
        Job(name, method, seed) for seed in seeds for method in methods for name in longest_first
    ]
    jobs = [job for job in jobs if store.result(job) is None]
    with workers(processes) as pool:
        for done, job in enumerate(pool.imap_unordered(store.run, jobs), 1):
            minutes, cvar = (time.monotonic() - started) / 60, store.result(job).cvar
            print(f"{done}/{len(jobs)}, {minutes:.1f} min:", *job, f"{cvar:.5g}", file=sys.stderr)
        pool.map(store.references, names, 1)
    if keep_stock:
        store.keep_stock_results()
    report = Report(store, names, seeds)
    for title, rows in report.tables().items():
        show(title, rows, save=save)
    report.draw(store.folder / "suite.png")
    minutes = (time.monotonic() - started) / 60
    print(f"Wrote {store.folder / 'suite.png'}, after {minutes:.1f} minutes", file=sys.stderr)


if __name__ == "__main__":
    tyro.cli(main)
