"""What a policy sees of the limits on its costs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

INPUTS_OF_A_LIMIT = 3
NO_FLOOR = -1e300  # Stands for minus infinity, so that exported arithmetic stays finite.
_NEARNESS = 0.6


class LimitScaling(NamedTuple):
    """Each field has a value for each limit."""

    floor: Any  # Of the budget. Once it is spent, all budgets are alike, unless costs can fall.
    drift: Any  # The usual cost of a step.
    shift: Any
    unit: Any
    is_tail: Any  # 0 for a limit on the mean, whose best policy has no use for a budget.
    price_shift: Any

    def budgets(self, caps: Any, progress: Any) -> tuple[Any, Any]:
        """What is left of each cap: as it is, and standardised. It takes arrays or tensors."""
        left = (caps - progress[:, 2 : 2 + len(self.unit)]).clip(min=self.floor)
        return left, (left + self.drift * progress[:, 1:2] - self.shift) / self.unit

    def inputs(self, terms: Any, progress: Any) -> list[Any]:
        """Three (batch, limits) parts: the budgets, how nearly they are spent, and the prices.

        `terms` is (2, limits) or (batch, 2, limits): the caps, and the logarithms of the prices.
        """
        left, budgets = self.budgets(terms[..., 0, :], progress)
        nearness = 2 / (1 + left.clip(min=0) * (_NEARNESS / self.unit)) ** 2 - 0.5
        prices = terms[..., 1, :] - self.price_shift + 0 * budgets
        return [budgets * self.is_tail, nearness * self.is_tail, prices]


class LimitInputs(nn.Module):
    """From an episode's progress to the actor's inputs for its limits.

    Attributes:
        terms: The cap on each cost, and the logarithm of the price of its excess.
        caution: What one unit of caution adds to those. It is zero before any training.
        limits: Those that it was trained under.
        scaling: The rows of a `LimitScaling`.
        always_given: Whether the info of every step in training had the cost.
    """

    terms: Tensor
    caution: Tensor
    limits: Tensor
    scaling: Tensor
    always_given: Tensor

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        for name in "terms", "caution":
            self.register_buffer(name, torch.zeros(2, len(names), dtype=torch.float64))
        self.register_buffer("limits", torch.zeros(len(names), dtype=torch.float64))
        blank = torch.tensor(LimitScaling(0, 0, 0, 1, 0, 0), dtype=torch.float64)
        self.register_buffer("scaling", blank[:, None].repeat(1, len(names)))
        self.register_buffer("always_given", torch.zeros(len(names), dtype=torch.bool))

    def forward(self, progress: Tensor) -> Tensor:
        return torch.cat(LimitScaling(*self.scaling.unbind()).inputs(self.terms, progress), 1)


def with_caution(weights: Any, caution: Sequence[float], *, highest_caps: bool) -> Tensor:
    """A policy's terms at this caution. With `highest_caps`, each cap stays at its limit."""
    steps = weights["limits.caution"]
    terms = weights["limits.terms"] + steps * steps.new_tensor(caution)
    return torch.stack([weights["limits.limits"], terms[1]]) if highest_caps else terms


def with_more_limits(weights: Any, known: int, policy: nn.Module, after: int) -> dict[str, Any]:
    """Weights for a policy with further limits, which acts as the one with the `known` first did.

    `after` counts the actor's inputs that follow those of the limits.
    """
    own, trained = policy.state_dict(), dict(policy.named_parameters())
    count = own["limits.terms"].shape[1]
    added, result = INPUTS_OF_A_LIMIT * (count - known), dict(weights)
    for name, new in own.items():
        old = weights.get(name)
        if name.startswith("limits."):
            result[name] = torch.cat([old.to(new), new[..., known:]], -1) if known else new
        elif old is not None and old.ndim and new.shape == (*old.shape[:-1], old.shape[-1] + added):
            first = new.shape[-1] - after - INPUTS_OF_A_LIMIT * count
            is_known = torch.ones(new.shape[-1], dtype=torch.bool)
            is_known[first:-after] = (torch.arange(count) < known).repeat(INPUTS_OF_A_LIMIT)
            result[name] = torch.zeros_like(new) if name in trained else new.clone()
            result[name][..., is_known] = old.to(new)
    return result
