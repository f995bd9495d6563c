"""The best policy of a run, by its evaluations along the way."""

from collections.abc import Callable
from typing import Any

from torch_cvar.evaluation import Evaluation
from torch_cvar.risk import Wang, spectral_risk
from torch_cvar.runs import Config


def _score(config: Config, result: Evaluation) -> list[float]:
    """By the run's own objective. Lists compare by their first difference."""
    match config.objective:
        case "mean":
            return [result.mean]
        case "mean-cvar":
            return [result.mean + config.cvar_weight * (result.cvar - result.mean)]
        case "wang":
            wang = Wang(config.aversion)
            return [spectral_risk(result.returns, wang, log_weights=result.log_weights).item()]
        case "constrained":
            return [min(result.cvar, config.bound or 0.0), result.mean]
    return [result.cvar, result.mean]


def better_of(
    best: dict[str, Any] | None,
    config: Config,
    result: Evaluation,
    iteration: int,
    snapshot: Callable[[], dict[str, Any]],
) -> dict[str, Any]:
    """As a checkpoint keeps it. A tie goes to the later policy."""
    score = _score(config, result)
    if best is not None and score < best["score"]:
        return best
    return {"iteration": iteration, "score": score} | snapshot()
