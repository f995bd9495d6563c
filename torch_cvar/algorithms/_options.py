"""The options that every algorithm has, and what an algorithm says of itself.

Nothing here needs torch, so that `--help` is quick.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from torch_cvar._costs import Cost, costs_of, with_alphas
from torch_cvar._options import FINITE, NOT_NEGATIVE, POSITIVE, SHARE, TAIL, option

MOST_IN_A_BATCH = 10_000_000
MLP, TILTED = {"policy": "mlp"}, {"importance_sampling": True}


@dataclass(frozen=True)
class LearnerOptions:
    objective: Literal["cvar", "mean", "mean-cvar", "wang", "constrained", "frontier"] = option(
        "cvar",
        "What to maximise. frontier is the CVaR of every tail from --alpha up to the mean.",
        main=True,
    )
    policy: Literal["linear", "mlp", "custom"] = option(
        "linear", "A custom one is a module passed from Python."
    )
    alpha: float = option(
        0.05, "The share of episodes in the worst tail, as 0.05 or 5%.", TAIL, main=True
    )
    limits: dict[str, Any] | None = option(
        None,
        "By a key of the info, the most for the CVaR of its sum: a limit, or (limit, alpha).",
        main=True,
    )
    importance_sampling: bool = option(
        False, "Draw the conditions, or else tilt the dynamics, toward the tail.", main=True
    )
    episodes: int | None = option(
        1000,
        "Episodes in each iteration. Without it, capped-ppo counts --batch-steps.",
        POSITIVE,
        most=MOST_IN_A_BATCH,
        main=True,
    )
    iterations: int | None = option(
        400, "Updates after the warm start.", NOT_NEGATIVE, adjustable=True, main=True
    )
    max_env_steps: int | None = option(
        None,
        "Stop at this many training steps instead, as in 500k or 1e6.",
        POSITIVE,
        adjustable=True,
        main=True,
    )
    seed: int = option(0, "Fixes the whole run.", NOT_NEGATIVE, main=True)
    max_steps: int | None = option(
        None, "Cut episodes here. None plays them to their end.", POSITIVE
    )
    num_envs: int | None = option(None, "Episodes played at once.", POSITIVE, most=1_000_000)
    optimizer: Literal["sgd", "adam", "natural"] = option(
        "sgd", "Any but adam chooses gcvar. natural is for linear policies over features."
    )
    lr: float = option(2e-4, "The step size.", POSITIVE)
    schedule: Literal["constant", "linear", "harmonic"] = option(
        "linear", "The step size stays, falls to zero, or falls as 1 / i."
    )
    entropy: float | None = option(
        0.0,
        "The entropy bonus at the start. It falls to zero. None lets capped-ppo choose.",
        NOT_NEGATIVE,
    )
    cvar_weight: float = option(
        0.5, "The CVaR's share in --objective mean-cvar.", SHARE, needs={"objective": "mean-cvar"}
    )
    aversion: float = option(
        0.75, "The parameter of --objective wang.", FINITE, needs={"objective": "wang"}
    )
    bound: float | None = option(
        None,
        "The least CVaR that --objective constrained accepts.",
        FINITE,
        needs={"objective": "constrained"},
    )
    tilt: float | None = option(
        None,
        "A fixed omega for importance sampling, in place of a fitted one.",
        FINITE,
        needs=TILTED,
    )
    refit_every: int = option(20, "Iterations between fits of omega.", POSITIVE, needs=TILTED)
    refit_episodes: int = option(
        2000, "Episodes in each fit.", POSITIVE, most=MOST_IN_A_BATCH, needs=TILTED
    )

    @property
    def most_steps(self) -> float:
        """Of training, where the options say."""
        return self.max_env_steps or math.inf

    @property
    def limited_costs(self) -> list[Cost]:
        """Each with its limit and its alpha."""
        return costs_of(with_alphas(self.limits, self.alpha), ())

    @property
    def thinnest_tail(self) -> float:
        return min([self.alpha, *(cost.alpha or 1 for cost in self.limited_costs)])

    @property
    def main_figure(self) -> str:
        """Of the return: "mean" or "cvar", whichever counts for more in the objective."""
        return "mean" if self.bound is not None or self.tail_weight < 0.5 else "cvar"

    @property
    def tail_weight(self) -> float:
        """The CVaR's share in the objective, beside the mean."""
        return {"mean": 0.0, "mean-cvar": self.cvar_weight}.get(self.objective, 1.0)


class TailCount(NamedTuple):
    """How many tail episodes an algorithm had to learn from."""

    episodes: float
    needed: int
    where: str  # The subject of a sentence about them.
    remedy: str  # The flag that gives more.


class Algorithm(ABC):
    """`given` holds the options that the user gave, and `options` all of them.

    Attributes:
        objectives: Those that it can maximise.
        limited_objectives: Those that it can maximise under limits on costs.
        setup: The module that follows `Setup` for it. It is imported only when it is needed.
        limits_evaluations: Whether by default they take no more steps than training does.
    """

    objectives: tuple[str, ...]
    limited_objectives: tuple[str, ...] = ()
    setup: str
    limits_evaluations = False

    @abstractmethod
    def is_called_for(self, given: dict[str, Any]) -> bool:
        """Whether to choose it, when no algorithm is named."""

    @abstractmethod
    def defaults(self, given: dict[str, Any], steps: int) -> dict[str, Any]:
        """`steps` is the usual length of a run in this environment."""

    @abstractmethod
    def check(self, options: Any) -> None:
        """Refuse options that do not work together."""

    @abstractmethod
    def tail_count(self, options: Any, episodes: int) -> TailCount:
        """In a run of this many episodes."""
