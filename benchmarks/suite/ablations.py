"""What the suite loses without each part of `capped-ppo`. Run it again to resume."""

import math
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import tyro

from generated import TUNING_SEEDS
from report import interquartile_mean, markdown
from results import Job, Store, workers
from tasks import generated_names, task_named
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._constants import Schedule

_NONE, _ALL = Schedule(0, 0), Schedule(1, 1)
# The constants that take each part out.
PARTS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "drawn caps": {"CAP_SPREAD": _NONE},
    "narrowing of the caps": {"CAP_SPREAD": _ALL, "NEAR_SHARE": _NONE},
    "soft cap": {"SOFTNESS": Schedule(1e-5, 1e-5)},
    "leak": {"LEAK": _NONE},
    "advantage scaling": {"SLOPE_POWER": 0},
    "low lambda": {"LAMBDAS": (constants.LAMBDAS[1],) * 2},
    "bias check": {"BIAS_CORRELATIONS": (2, 3)},
    "guide": {"GUIDE_SHARE": _NONE},
    "novelty": {"NOVELTY_SHARE": _NONE},
    "replay": {"UPDATE_STEPS": 0},
    "entropy bonus": {"ENTROPY": 0, "CONTINUOUS_ENTROPY": 0},
    "log barrier": {"BARRIER": 0},
    "target divergence": {"TARGET_KL": math.inf},
    "input gains": {"BUDGET_GAIN": 1, "FLAG_GAIN": 1},
}


def _store(folder: Path, part: str) -> Store:
    return Store(folder / f"without-{part.replace(' ', '-')}", {})


def _run(work: tuple[Path, str, Job]) -> None:
    folder, part, job = work
    with patch.multiple(constants, **PARTS[part]) if PARTS[part] else nullcontext():
        _store(folder, part).run(job)


def main(
    tasks: tyro.conf.Positional[tuple[str, ...]] = (),
    parts: tuple[str, ...] = tuple(PARTS),
    seeds: tuple[int, ...] = (100, 101, 102),
    processes: int | None = None,
    run_dir: Path = Path("runs/ablations"),
) -> None:
    """Print each task's share of the gain, or else its CVaR, as the median of the seeds.

    Args:
        tasks: By default, ridge, luck, and each family's first generated task for tuning.
        parts: Those to take out, one at a time.
        seeds: By default, three of those for tuning.
        processes: By default, one for each core.
        run_dir: Where the results are kept.
    """
    if unknown := set(parts) - set(PARTS):
        raise SystemExit(f"there is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}")
    names = tasks or ("ridge", "luck", *generated_names(1, TUNING_SEEDS))
    references = {name: task_named(name).solve(task_named(name)) for name in names}
    work = [(run_dir, p, Job(n, "cvar", s)) for s in seeds for p in parts for n in names]
    with workers(processes) as pool:
        pool.map(_run, [each for each in work if not _store(*each[:2]).result(each[2])], 1)
    rows = [["without", *names, "interquartile mean"]]
    for part in parts:
        store, cells, shares = _store(run_dir, part), [], []
        for name, known in references.items():
            cvars = np.array([store.result(Job(name, "cvar", seed)).cvar for seed in seeds])
            if known and known.best_mean is not None:
                shares.append(known.share(cvars))
                cells.append(f"{np.median(shares[-1]):z.0%}")
            else:
                cells.append(f"{np.median(cvars):.4g}")
        # The interval resamples the seeds, so it needs more than one.
        form = "{:.0%} ({:.0%}, {:.0%})" if len(seeds) > 1 else "{:.0%}"
        overall = form.format(*interquartile_mean(shares)) if shares else ""
        rows.append([part, *cells, overall])
    print(markdown(rows))


if __name__ == "__main__":
    tyro.cli(main)
