"""What a run's closing lines tell its user to do next."""

import math
import shlex
from pathlib import Path

import numpy as np

from torch_cvar.evaluation import Evaluation, difference
from torch_cvar.training._session import Session

_EARLIER, _LATEST = (0.6, 0.75), (0.9, 1.0)  # Stretches of the run.
_WORTH_MORE = 0.1  # The late gain, as a share of the gain since the first tenth of the run.
_LEAST_POINTS = 20


def resume_command(session: Session, directory: Path, **changes: int) -> str:
    if session.from_python:
        more = "".join(f", {name}={value}" for name, value in changes.items())
        return f"train(..., run_dir={str(directory)!r}, resume=True{more})"
    more = "".join(f" --{name.replace('_', '-')} {value}" for name, value in changes.items())
    return f"torch-cvar train --run-dir {shlex.quote(str(directory))} --resume{more}"


def still_rising(values: np.ndarray) -> bool:
    """Whether a learning curve gained much in its last third, beyond its noise."""
    if len(values) < _LEAST_POINTS:
        return False
    first, earlier, latest = (
        values[int(start * len(values)) : int(end * len(values))]
        for start, end in ((0.05, 0.15), _EARLIER, _LATEST)
    )
    gain = latest.mean() - earlier.mean()
    noise = math.sqrt(sum(part.var() / min(len(part), 8) for part in (earlier, latest)))
    return bool(gain > max(2 * noise, _WORTH_MORE * (latest.mean() - first.mean()), 1e-12))


def if_still_improving(session: Session, directory: Path) -> str | None:
    config = session.config
    mean, cvar = (session.history.values(f"batch/{k}")[session.lead_in :] for k in ("mean", "cvar"))
    # Until a sparse goal is mostly reached, the CVaR stays flat and only the mean shows progress.
    flat = len(cvar) > 0 and np.ptp(cvar[len(cvar) // 2 :]) == 0
    if not still_rising(mean if config.objective == "mean" or flat else cvar):
        return None
    lengths = {name: getattr(config, name) for name in ("iterations", "max_env_steps")}
    command = resume_command(session, directory, **{k: 2 * v for k, v in lengths.items() if v})
    return f"It was still improving at the end. To train as long again: {command}"


def if_the_best_is_better(session: Session, results: dict[str, Evaluation]) -> str | None:
    if session.best is None or "best" not in results:
        return None
    gain, by_mean = (
        difference(results["best"], results["greedy"]),
        session.config.objective == "mean",
    )
    name, amount = ("mean", gain.mean) if by_mean else ("CVaR", gain.cvar)
    if ((gain.mean_interval if by_mean else gain.cvar_interval) or (0, 0))[0] <= 0:
        return None
    return (
        f"The best policy, from iteration {session.best['iteration']}, is clearly better than the "
        f"last: its {name} is higher by {amount:.4g}. Select it with --best, or best=True."
    )


def verdict_on_bound(bound: float, sampled: Evaluation) -> str:
    verdict = "is met" if sampled.cvar >= bound else "is not met"
    if sampled.cvar < bound <= (sampled.cvar_interval or (bound, sampled.cvar))[1]:
        verdict += ", though it lies within the CVaR's interval"
    elif sampled.cvar < bound:
        verdict += ": it cannot be met by this policy in this many iterations"
    return f"The bound CVaR >= {bound:g} {verdict}."
