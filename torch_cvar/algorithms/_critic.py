"""The critic of `capped-ppo`, and the advantages that it gives."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_cvar.algorithms._cap_search import SecondCap
from torch_cvar.policies import network

_LAMBDAS = 0.5, 0.95


def trace_decay(mean_length: float) -> float:
    """GAE's lambda, such that the credit reaches back about half an episode."""
    return float(np.clip(1 - 2 / mean_length, *_LAMBDAS))


class ShortfallCritic(nn.Module):
    """Predicts E[min(R - cap, 0)], or with no cap E[R - cap], in units of the budget's spread.

    The network gives the centre and width of the return still to come, and the value is the
    expected shortfall of a logistic distribution with those. So the critic knows from the start
    that a reward lowers the budget, which a plain network would have to learn first.
    """

    def __init__(self, inputs: int, *, capped: bool) -> None:
        super().__init__()
        self._capped = capped
        self.second_cap = SecondCap(0, 0)  # Its height is in the budget's units too.
        self._network = network(inputs, (64, 64), 2, output_gain=0.1)

    def forward(self, states: Tensor, budgets: Tensor) -> Tensor:
        centre, width = self._network(states).unbind(1)
        if not self._capped:
            return centre - budgets
        width = softplus(width - 1) + 1e-3
        return self._mixed(centre - budgets, lambda surplus: -width * softplus(-surplus / width))

    def outcomes(self, surplus: Tensor) -> Tensor:
        """The value at an episode's end, given R - cap."""
        return self._mixed(surplus, lambda x: x.clamp(max=0)) if self._capped else surplus

    def _mixed(self, surplus: Tensor, shortfall: Callable[[Tensor], Tensor]) -> Tensor:
        height, share = self.second_cap
        return shortfall(surplus).lerp(shortfall(surplus - height), share)

    @staticmethod
    def states(inputs: Tensor, masks: Tensor | None) -> Tensor:
        """One row per step. Per-action features are averaged over the legal actions."""
        if inputs.ndim == 2:
            return inputs
        if masks is None:
            return inputs.mean(1)
        return (inputs * masks[..., None]).sum(1) / masks.sum(1, keepdim=True)


def generalized_advantages(
    values: Tensor, outcomes: Tensor, episodes: Tensor, times: Tensor, decay: float
) -> Tensor:
    """Schulman et al.'s GAE, undiscounted, where the only reward is each episode's outcome."""
    at = times.long().cpu().numpy(), episodes.numpy()
    # Ended episodes keep their outcome.
    grid = np.tile(outcomes.cpu().numpy(), (at[0].max() + 2, 1))
    grid[at] = values.cpu().numpy()
    advantages = np.diff(grid, axis=0)
    for time in reversed(range(len(advantages) - 1)):
        advantages[time] += decay * advantages[time + 1]
    return torch.from_numpy(advantages[at]).to(values)
