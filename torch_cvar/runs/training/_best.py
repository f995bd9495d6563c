"""The best policy of a run, by its evaluations along the way."""

from collections.abc import Callable
from typing import Any

from torch_cvar.algorithms import score_of
from torch_cvar.evaluation import Evaluation
from torch_cvar.runs._config import Config


def better_of(
    best: dict[str, Any] | None,
    config: Config,
    result: Evaluation,
    iteration: int,
    snapshot: Callable[[], dict[str, Any]],
) -> dict[str, Any]:
    """As a checkpoint keeps it. A tie goes to the later policy."""
    score = score_of(config, result)
    if best is not None and score < best["score"]:
        return best
    return {"iteration": iteration, "score": score} | snapshot()
