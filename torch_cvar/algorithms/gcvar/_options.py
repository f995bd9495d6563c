"""The options of `gcvar`, their defaults and their checks."""

from dataclasses import dataclass
from typing import Any

from torch_cvar._errors import OptionError
from torch_cvar._options import NOT_NEGATIVE, POSITIVE, TAIL, option, rules_of
from torch_cvar.algorithms._options import (
    MLP,
    MOST_IN_A_BATCH,
    Algorithm,
    LearnerOptions,
    TailCount,
)

_OURS = {"algorithm": "gcvar"}
GCVAR_DEFAULTS = {"optimizer": "adam", "lr": 3e-3, "episodes": 200, "iterations": 200}


@dataclass(frozen=True)
class GCVaROptions(LearnerOptions):
    grow_batch: bool = option(
        False, "Play at least log(i)^4 episodes in iteration i.", needs=_OURS, zero_is_off=True
    )
    radius: float = option(
        1000.0, "gcvar projects the weights onto a ball of this radius.", POSITIVE, needs=_OURS
    )
    warm_start: int = option(
        40,
        "First, this many iterations of risk-neutral policy gradient.",
        NOT_NEGATIVE,
        needs=_OURS,
        zero_is_off=True,
    )
    warm_start_episodes: int = option(
        1000, "Episodes in each iteration of the warm start.", POSITIVE, most=MOST_IN_A_BATCH
    )
    linear_iterations: int = option(
        0,
        "Natural-gradient iterations for the linear part of an MLP over per-action features.",
        NOT_NEGATIVE,
        needs=MLP | _OURS,
        zero_is_off=True,
    )
    alpha_start: float | None = option(
        None,
        "gcvar moves from this alpha to --alpha over the first half of the run.",
        TAIL,
        needs=_OURS,
    )

    @property
    def lead_in(self) -> int:
        """The iterations before those that `iterations` counts."""
        return self.warm_start + self.linear_iterations


class GCVaRAlgorithm(Algorithm):
    objectives = "cvar", "mean", "mean-cvar", "wang", "constrained"
    setup = "torch_cvar.algorithms.gcvar._setup"

    def is_called_for(self, given: dict[str, Any]) -> bool:
        own = (
            name for name, needs in rules_of(GCVaROptions, "needs").items() if "algorithm" in needs
        )
        return bool(
            given.get("objective") == "wang"
            or given.get("policy") == "custom"
            or (given.get("importance_sampling") and not given.get("conditions"))
            or given.get("optimizer", "adam") != "adam"
            or any(map(given.get, own))
        )

    def defaults(self, given: dict[str, Any], steps: int) -> dict[str, Any]:
        return GCVAR_DEFAULTS | {"eval_every": 10}

    def check(self, options: GCVaROptions) -> None:
        if options.episodes is None:
            raise OptionError("an iteration needs a size: give --episodes")

    def tail_count(self, options: GCVaROptions, episodes: int) -> TailCount:
        return TailCount(options.alpha * (options.episodes or 0), 5, "Each batch", "--episodes")
