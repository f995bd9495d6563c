"""The policies that a run keeps along the way, and the ways to play them."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch

from torch_cvar.algorithms import objective_value
from torch_cvar.evaluation import Evaluation
from torch_cvar.policies import with_caution
from torch_cvar.runs._config import Config

_PROMISING, _UNEVALUATED = 6, 3  # How many of each a run keeps.
NEAR_THE_LIMIT = 0.25  # More caution may make up for an excess of this share.


class Contender(NamedTuple):
    """A policy that may become the result."""

    snapshot: dict[str, Any]  # From `Session.snapshot`.
    greedy: bool = True
    cap: float | None = None  # In place of the policy's own.
    # For each limit. More raises its price, and lowers its cap unless the caps are the highest.
    caution: tuple[float, ...] | None = None
    highest_caps: bool = False

    @property
    def iteration(self) -> int:
        return self.snapshot["iteration"]

    @property
    def play(self) -> str:
        return "greedy" if self.greedy else "sampled"

    @property
    def key(self) -> tuple[Any, ...]:
        return self.iteration, self.greedy, self.cap, self.caution, self.highest_caps

    @property
    def is_adjusted(self) -> bool:
        return self.cap is not None or self.caution is not None

    def stored(self) -> dict[str, Any]:
        """The snapshot as a run stores its best policy, with the cap in it."""
        stored = {key: self.snapshot.get(key) for key in ("iteration", "statistics", "tail_caps")}
        weights = copy.copy(self.snapshot["policy"])
        if self.cap is not None:
            weights["cap"] = torch.full_like(weights["cap"], self.cap)
        if self.caution is not None:
            weights["limits.terms"] = with_caution(
                weights, self.caution, highest_caps=self.highest_caps
            )
        return stored | {"policy": weights}


def with_scores(
    snapshot: dict[str, Any], config: Config, results: dict[str, Evaluation]
) -> dict[str, Any]:
    """With what its evaluation in each way of playing showed."""
    plays = {
        play: {
            "value": objective_value(config, result.returns, result.log_weights).item(),
            "mean": result.mean,
            "median": result.returns.median().item(),
            "worst": result.returns.min().item(),
            "excess": excess_of(result),
        }
        for play, result in results.items()
    }
    return snapshot | {"plays": plays}


def excess_of(result: Evaluation) -> float:
    """The largest share by which a cost is over its limit. It is negative if all are under."""
    return max((x.excess for x in result.costs.values() if x.limit is not None), default=-1)


def breaks_a_limit(result: Evaluation) -> bool:
    return excess_of(result) > 0


def ranked(kept: Iterable[dict[str, Any]], bound: float | None) -> list[Contender]:
    """Each evaluated way of playing, with the best first. A tie goes to the later policy."""

    def score(each: Contender) -> tuple[float, ...]:
        figures = each.snapshot["plays"][each.play]
        value = figures["value"] if bound is None else min(figures["value"], bound)
        over = max(figures.get("excess", 0) - NEAR_THE_LIMIT, 0)
        return -over, value, figures["mean"], each.iteration, each.greedy

    contenders = (Contender(each, play == "greedy") for each in kept for play in each["plays"])
    return sorted(contenders, key=score, reverse=True)


def promising(kept: list[dict[str, Any]], bound: float | None) -> list[Contender]:
    """The few that are worth a closer look.

    A small evaluation cannot tell which side of a bound a policy is on. So under a bound, those
    that came closest to it are added.
    """
    best = ranked(kept, bound)
    if bound is None:
        return best[:_PROMISING]
    greedy = (each for each in best if each.greedy)
    closest = sorted(
        greedy, key=lambda each: abs(each.snapshot["plays"]["greedy"]["value"] - bound)
    )
    return [each for pair in zip(best, closest[:_PROMISING], strict=False) for each in pair] or best


def worth_keeping(kept: list[dict[str, Any]], bound: float | None) -> list[dict[str, Any]]:
    """The promising ones, and the latest of those that were not evaluated."""
    wanted = [each.iteration for each in promising(kept, bound)]
    wanted += [each["iteration"] for each in kept if not each["plays"]][-_UNEVALUATED:]
    return [each for each in kept if each["iteration"] in wanted]
