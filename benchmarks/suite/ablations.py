"""What the suite loses without each part of `capped-ppo`. Run it again to resume."""

import math
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import tyro
from scipy import stats

from generated import FAMILIES, TUNING_SEEDS
from results import Job, Store, workers
from tables import Row, figure, show
from tasks import generated_names
from torch_cvar.algorithms.capped import CappedObjective, _constants as constants
from torch_cvar.algorithms.capped._constants import Schedule

_NONE, _ALL = Schedule(0, 0), Schedule(1, 1)


class Part(NamedTuple):
    task: str  # One that it is meant for, or a family of generated ones.
    removal: dict[str, Any]  # The attributes of `owner` that take it out.
    owner: Any = constants
    seeds: int = 5


_WHOLE = "nothing"
_FIRST_SEED = 200  # Above those that tune the learner's settings.
_MANY = 15  # Seeds, for a part whose effect is small or shows only in some runs.
_INSTANCES = 16  # Of a family.
_UNSCALED = {"_error_scales": lambda _, slopes: np.ones_like(slopes)}
PARTS = {
    "drawn caps": Part("hazards", {"CAP_SPREAD": _NONE}),
    "narrowing of the caps": Part("betting", {"CAP_SPREAD": _ALL, "NEAR_SHARE": _NONE}),
    "hidden-state check": Part("perishables", {"HIDDEN_STATE_CORRELATIONS": (2, 3)}),
    "advantage scaling": Part("reserve-thin", _UNSCALED, CappedObjective, _MANY),
    "low lambda": Part("betting", {"LAMBDAS": (constants.LAMBDAS[1],) * 2}, seeds=10),
    "bias check": Part("hopper", {"BIAS_CORRELATIONS": (2, 3)}),
    "guide": Part("pendulum-short", {"GUIDE_SHARE": _NONE, "BIASED_GUIDE_SHARE": _NONE}, seeds=10),
    "early guide": Part("fishing", {"GUIDE_SHARE": _NONE}, seeds=_MANY),
    "novelty": Part("car", {"NOVELTY_SHARE": _NONE}),
    "replay": Part("trading", {"UPDATE_STEPS": 0}),
    "longer replay": Part("lander", {"MOST_UPDATE_STEPS": 0}),
    "entropy bonus": Part("stakes-0", {"ENTROPY": 0}),
    "noise limit": Part("stakes-0", {"MOST_LOG_STD": Schedule(9, 9)}),
    "target divergence": Part("fishing", {"TARGET_KL": math.inf}, seeds=_MANY),
}


def _store(folder: Path, part: str) -> Store:
    return Store(folder / f"without-{part.replace(' ', '-')}", {}, last=True)


def _run(work: tuple[Path, str, Job]) -> None:
    folder, part, job = work
    removed = PARTS.get(part)
    with patch.multiple(removed.owner, **removed.removal) if removed else nullcontext():
        _store(folder, part).run(job)


def _names(task: str) -> list[str]:
    """The task itself, or a family's first instances for tuning."""
    return generated_names(_INSTANCES, TUNING_SEEDS, [task]) if task in FAMILIES else [task]


def _row(folder: Path, part: str, task: str, seeds: tuple[int, ...]) -> Row:
    """With the part, without it, and the mean loss with its 95% interval over the seeds.

    For a family, a seed's figure is its mean share over the instances.
    """
    stores, scores = (_store(folder, _WHOLE), _store(folder, part)), []
    for name in _names(task):
        cvars = np.array([[s.result(Job(name, "cvar", n)).cvar for n in seeds] for s in stores])
        known = stores[0].references(name)
        as_share = known and known.best_mean is not None
        scores.append(known.share(cvars) if as_share else cvars)
    values, form = np.mean(scores, 0), ".0%" if as_share else ".4g"
    interval = stats.ttest_rel(*values).confidence_interval() if len(seeds) > 1 else None
    return {
        "part, task": f"{part}, {task}",
        "seeds": str(len(seeds)),
        "with it": figure(values[0], form),
        "without it": figure(values[1], form),
        "mean loss": figure(np.subtract(*values).mean(), form, interval),
    }


def main(
    tasks: tyro.conf.Positional[tuple[str, ...]] = (),
    parts: tuple[str, ...] = tuple(PARTS),
    seeds: tuple[int, ...] = (),
    processes: int | None = None,
    run_dir: Path = Path("runs/ablations"),
    save: bool = False,
) -> None:
    """Print the share of the gain, or else the CVaR, with and without each part.

    Args:
        tasks: Tasks, or families such as `hazards`. By default, one that each part is meant for.
        parts: Those to take out, one at a time.
        seeds: By default, 5 to 15 for each part, from 200 on.
        processes: By default, one for each core.
        run_dir: Where the results are kept.
        save: Store the table, and write it into docs/benchmarks.md.
    """
    if unknown := set(parts) - set(PARTS):
        raise SystemExit(f"there is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}")
    cases = [
        (part, task, seeds or tuple(range(_FIRST_SEED, _FIRST_SEED + PARTS[part].seeds)))
        for part in parts
        for task in tasks or [PARTS[part].task]
    ]
    work = dict.fromkeys(
        (run_dir, removed, Job(name, "cvar", seed))
        for part, task, own_seeds in cases
        for name in _names(task)
        for seed in own_seeds
        for removed in (_WHOLE, part)
    )
    with workers(processes) as pool:
        pool.map(_run, [each for each in work if not _store(*each[:2]).result(each[2])], 1)
    show("ablations", [_row(run_dir, *case) for case in cases], save=save)


if __name__ == "__main__":
    tyro.cli(main)
