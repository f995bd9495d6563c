"""A critic that sees the return so far, which the policy's own value network cannot."""

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.algorithms import ShortfallCritic
from torch_cvar.policies import Standardizer, moments

_MEMORY = 0.95


class RolloutCritic(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self._standardizer = Standardizer(torch.ones(2, dtype=torch.bool))  # The budget and step.
        self._values = ShortfallCritic(features + 2, capped=True)

    @torch.no_grad()
    def judge(
        self,
        features: Tensor,
        progress: np.ndarray,
        after: np.ndarray,
        ended: np.ndarray,
        cap: float,
        gae_lambda: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A rollout's advantages, of unit size, and its value targets: each (steps, envs).

        `features` and `progress` have one more row, for the state in which the rollout stopped.
        """
        context = torch.from_numpy(np.stack([cap - progress[..., 0], progress[..., 1]], -1))
        self._standardizer.update(moments(context), _MEMORY)
        context = self._standardizer(context.to(features.device)).to(features)
        states = torch.cat([features, context.clamp(-10, 10)], -1).flatten(0, 1)
        budgets = context[..., 0].flatten()
        values = self._values(states, budgets).view(len(progress), -1).cpu().numpy()
        outcomes = np.minimum(after - cap, 0) / self._standardizer.scale[0].item()
        advantages = np.where(ended, outcomes, values[1:]) - values[:-1]
        for step in reversed(range(len(advantages) - 1)):
            advantages[step] += gae_lambda * ~ended[step] * advantages[step + 1]
        targets, self._spread = values[:-1] + advantages, float(advantages.std()) + 1e-8
        self._lesson = states, budgets, torch.from_numpy(targets).to(features).flatten()
        return advantages / self._spread, targets

    def fit(self, optimizer: torch.optim.Optimizer, epochs: int, batch_size: int) -> None:
        """Learn from the rollout last judged."""
        states, budgets, targets = self._lesson
        for _ in range(epochs):
            for rows in torch.randperm(len(targets)).split(batch_size):
                optimizer.zero_grad()
                errors = self._values(states[rows], budgets[rows]) - targets[rows]
                (errors / self._spread).square().mean().backward()
                nn.utils.clip_grad_norm_(self.parameters(), 0.5)
                optimizer.step()
