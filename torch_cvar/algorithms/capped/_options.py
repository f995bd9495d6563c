"""The options of `capped-ppo`, their defaults and their checks."""

import math
from dataclasses import dataclass
from typing import Any

from torch_cvar._errors import OptionError
from torch_cvar._options import NOT_NEGATIVE, Range, option
from torch_cvar.algorithms._options import (
    MLP,
    MOST_IN_A_BATCH,
    Algorithm,
    LearnerOptions,
    TailCount,
)

LEARNING_RATE = 4e-3
BATCH_STEPS = 2048  # Where the run's length in steps is not known.
_UPDATES, _BATCH_LIMITS = 300, (512, 32_768)  # A run's aim, and the limits on its batches' steps.
_EVALUATIONS = 10
_OURS = {"algorithm": "capped-ppo"}
_WAVES = Range("from 0 to 10", lambda x: 0 <= x <= 10)


@dataclass(frozen=True)
class CappedOptions(LearnerOptions):
    memory: bool = option(
        False,
        "Remember the past, for hidden states.",
        needs=_OURS,
        zero_is_off=True,
        main=True,
    )
    budget_waves: int = option(
        0,
        "capped-ppo's actor also sees the budget at this many frequencies.",
        _WAVES,
        needs=MLP | _OURS,
        zero_is_off=True,
    )
    batch_steps: int = option(
        0,
        "capped-ppo's steps in an iteration. With --episodes, it plays up to ten times those.",
        NOT_NEGATIVE,
        most=MOST_IN_A_BATCH,
        needs=_OURS,
        zero_is_off=True,
    )

    @property
    def most_steps(self) -> float:
        counted = self.iterations and self.batch_steps and not self.episodes
        return min(
            super().most_steps, (self.iterations or 0) * self.batch_steps if counted else math.inf
        )


class CappedAlgorithm(Algorithm):
    objectives = "cvar", "mean", "mean-cvar", "constrained", "frontier"
    limited_objectives = "mean", "cvar", "mean-cvar"
    setup = "torch_cvar.algorithms.capped._setup"
    limits_evaluations = True

    def is_called_for(self, given: dict[str, Any]) -> bool:
        return given.get("objective") == "frontier" or any(map(given.get, ("limits", "memory")))

    def defaults(self, given: dict[str, Any], steps: int) -> dict[str, Any]:
        chosen: dict[str, Any] = {"optimizer": "adam", "lr": LEARNING_RATE, "entropy": None}
        chosen |= {"objective": "mean"} if given.get("limits") else {}
        chosen |= {"iterations": None, "max_env_steps": steps} | given
        if given.get("episodes"):
            return chosen | {"eval_every": 10}
        length: Any = chosen["max_env_steps"]
        batch = (
            min(max(length // _UPDATES, _BATCH_LIMITS[0]), _BATCH_LIMITS[1])
            if length
            else BATCH_STEPS
        )
        batch = given.get("batch_steps") or batch
        every = max(10, (chosen["iterations"] or (length or 0) // batch) // _EVALUATIONS)
        chosen |= {"episodes": None, "batch_steps": batch}
        return chosen | {"eval_every": every, "refit_every": 2 * every}

    def check(self, options: CappedOptions) -> None:
        if options.optimizer != "adam":
            raise OptionError("--algorithm capped-ppo needs --optimizer adam")
        if options.episodes == 1:
            raise OptionError("--algorithm capped-ppo needs --episodes 2 or more")
        if options.episodes is None and not options.batch_steps:
            raise OptionError("an iteration needs a size: give --episodes or --batch-steps")

    def tail_count(self, options: CappedOptions, episodes: int) -> TailCount:
        return TailCount(options.alpha * episodes, 100, "Training", "--max-env-steps")
