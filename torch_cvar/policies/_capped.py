"""A policy that knows how far its return is from a cap, as the best CVaR policy must."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_cvar.policies._layers import Standardizer
from torch_cvar.policies._limits import LimitInputs
from torch_cvar.policies._memory import Memory
from torch_cvar.policies._state import CONTEXT_SIZE, budget

INPUT_LIMIT = 10.0  # In standard deviations.


class BudgetWaves(nn.Module):
    """Appends sines and cosines of the standardised budget, at frequencies 2, 4, 8 and so on.

    The best action can change at each small step in the budget, and a plain network is slow to
    learn so fine a pattern.
    """

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def forward(self, inputs: Tensor) -> Tensor:
        frequencies = 2 ** torch.arange(1, self._count + 1, device=inputs.device)
        phases = inputs[..., -CONTEXT_SIZE, None] * frequencies
        return torch.cat([inputs, phases.sin() / 2, phases.cos() / 2], -1)


class CappedPolicy(nn.Module):
    """What `capped-ppo` trains: an actor that also sees the budget, `cap - return so far`.

    Call it as `policy(observations, progress)`, where `progress` is (batch, 2): the return so far
    and the steps taken. Under limits, the sum so far of each of its `cost_names` follows.
    `EpisodeSampler` and `Agent` keep that count for you.

    Args:
        actor: A policy whose inputs are the standardised observation, budget and step.
        standardized: A flag for each input of the observation: whether to standardise it.
        costs: The names of those with a limit. For each, the actor gets three more inputs after
            the observation.
        memory: That of a run with `memory=True`. Each observation is then followed by the summary
            of its episode, so play the policy with `Agent`.
    """

    uses_progress = True
    cap: Tensor
    summary_gain: (
        Tensor  # Only with a memory: from 0 to 1, what its scaled summary is multiplied by.
    )
    _drift: Tensor

    def __init__(
        self,
        actor: nn.Module,
        standardized: Tensor,
        costs: Sequence[str] = (),
        memory: Memory | None = None,
    ) -> None:
        super().__init__()
        self.actor, self.cost_names, self.memory = actor, tuple(costs), memory
        self.limits = LimitInputs(costs) if costs else None
        context = torch.ones(CONTEXT_SIZE, dtype=torch.bool)
        self._standardizer = Standardizer(torch.cat([standardized, context]))
        self.register_buffer("cap", torch.tensor(0.0, dtype=torch.float64))
        # The usual reward of the first step, and that of each later one.
        self.register_buffer("_drift", torch.zeros(2, dtype=torch.float64))
        if memory:
            self.register_buffer("summary_gain", torch.tensor(1.0))

    def forward(self, observations: Tensor, progress: Tensor) -> Any:
        """The actor's logits or distribution."""
        left = budget(self.cap, progress, self._drift[0], self._drift[1])
        shift, scale = self._standardizer.shift, self._standardizer.scale
        # In double precision: the budget's spread may be tiny beside the cap.
        context = torch.stack([left, progress[:, 1]], 1) - shift[-CONTEXT_SIZE:]
        context, seen = context.to(scale.dtype), len(shift) - CONTEXT_SIZE
        context = context / scale[-CONTEXT_SIZE:]
        if self.limits is not None:
            context = torch.cat([self.limits(progress).to(context), context], 1)
        if math.prod(observations.shape[1:]) == seen:
            observations = observations.flatten(1)
        elif self.memory:
            raise ValueError("this policy has a memory, which Agent keeps: play it with that")
        else:  # Features for each action: all get the same context.
            context = context[:, None].expand(-1, observations.shape[1], -1)
        inputs = torch.cat(
            [(observations - shift[:seen]).to(scale.dtype) / scale[:seen], context], -1
        )
        if self.memory:  # There is no past at the first step.
            first, summary, last = inputs.split(
                [self.memory.columns.start, self.memory.size, context.shape[1]], 1
            )
            gain = self.summary_gain * (progress[:, 1:2] > 0)
            inputs = torch.cat([first, gain * summary.clamp(-INPUT_LIMIT, INPUT_LIMIT), last], 1)
        return self.actor(inputs.clamp(-INPUT_LIMIT, INPUT_LIMIT))

    def with_budgets(self, progress: Tensor, budgets: Tensor) -> Tensor:
        """Internal: the progress at which the actor would see these standardised budgets."""
        shift, scale = self._standardizer.shift, self._standardizer.scale
        wanted = shift[-CONTEXT_SIZE] + scale[-CONTEXT_SIZE] * budgets
        excess = budget(self.cap, progress, self._drift[0], self._drift[1]) - wanted
        return torch.column_stack([progress[:, 0] + excess, progress[:, 1:]])

    def parts(self) -> tuple[Standardizer, Tensor]:
        """Internal: the input scaling, and the usual first and later reward."""
        return self._standardizer, self._drift
