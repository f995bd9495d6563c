"""The proposal that either update rule samples from, and its fitting as training goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch

from torch_cvar._costs import Cost
from torch_cvar.environments import Conditions
from torch_cvar.losses import RiskLoss
from torch_cvar.rollouts._cross_entropy import DrawnEpisodes, fitted_tilt

_WINDOW, _REFIT_AFTER = 1000, 100  # Episodes.
_RATE = 0.5
_PILOT_TAIL, _WIDEST_TAIL = 10, 0.1  # A small pilot is fitted to a wider tail, to hold this many.


@dataclass(frozen=True)
class ProposalSettings:
    """Each has the meaning of the training option of its name."""

    alpha: float
    tilt: float | None = None
    refit_every: int = 20
    refit_episodes: int = 2000


class TiltFitter(Protocol):
    def tilt_and_steps(
        self, criterion: RiskLoss, episodes: int, seed: int, initial: Any, /
    ) -> tuple[Any, int]:
        """The tilt that suits these plain episodes, and the steps that they took."""


class Proposal:
    """An environment's own tilt: a fixed one, or one that is fitted to plain episodes."""

    def __init__(self, settings: ProposalSettings) -> None:
        self._settings = settings
        self.tilt: Any = settings.tilt or 0.0

    def is_due(self, step: int) -> bool:
        """Whether this update needs `refit` first."""
        return self._settings.tilt is None and step % self._settings.refit_every == 0

    def refit(self, sampler: TiltFitter, criterion: RiskLoss, seed: int) -> int:
        """Give the steps that it took. Every rank fits the same episodes, and so the same tilt."""
        count, alpha = self._settings.refit_episodes, criterion.alpha
        criterion.alpha = max(alpha, min(_PILOT_TAIL / count, _WIDEST_TAIL))
        try:
            self.tilt, steps = sampler.tilt_and_steps(criterion, count, seed, self.tilt)
        finally:
            criterion.alpha = alpha
        return steps

    def update(self, drawn: DrawnEpisodes) -> None:
        """Take in this rank's latest training episodes."""

    def scalars(self) -> dict[str, float]:
        return {"update/tilt": self.tilt}

    def state_dict(self) -> Any:
        return self.tilt

    def load_state_dict(self, state: Any) -> None:
        self.tilt = state


class ConditionsProposal(Proposal):
    """It follows the training episodes, and so costs no steps of its own."""

    def __init__(
        self,
        settings: ProposalSettings,
        conditions: Conditions,
        gather: Callable[[DrawnEpisodes], list[DrawnEpisodes]],
        costs: Sequence[Cost] = (),
    ) -> None:
        """`gather` gives every rank's episodes, from this rank's."""
        super().__init__(settings)
        self._conditions, self._gather, self.tilt = conditions, gather, conditions.tilt_of()
        self._costs, self._fresh, none = costs, 0, np.zeros(0)
        self._recent = DrawnEpisodes(
            np.zeros((0, conditions.size)), none, none, np.zeros((0, len(costs)))
        )

    def is_due(self, step: int) -> bool:
        return False

    def update(self, drawn: DrawnEpisodes) -> None:
        parts = self._gather(drawn)
        self._fresh += sum(len(part.returns) for part in parts)
        kept, joined = max(_WINDOW, self._fresh), DrawnEpisodes.joined([self._recent, *parts])
        self._recent = DrawnEpisodes(*(column[-kept:] for column in joined))
        if self._fresh >= _REFIT_AFTER:
            fitted = fitted_tilt(self._conditions, self._recent, self._settings.alpha, self._costs)
            self.tilt, self._fresh = self.tilt + _RATE * (fitted - self.tilt), 0

    def scalars(self) -> dict[str, float]:
        """What the latest episodes were given."""
        if not len(self._recent.draws):
            return {}
        values = self._conditions.values(self._recent.draws[-_REFIT_AFTER:])
        return {f"proposal/{name}": float(each.mean()) for name, each in values.items()}

    def state_dict(self) -> Any:
        recent = [torch.tensor(column) for column in self._recent]
        return {"tilt": torch.tensor(self.tilt), "recent": recent, "fresh": self._fresh}

    def load_state_dict(self, state: Any) -> None:
        self.tilt, self._fresh = state["tilt"].cpu().numpy(), state["fresh"]
        self._recent = DrawnEpisodes(*(column.cpu().numpy() for column in state["recent"]))
