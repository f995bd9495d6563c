"""From a policy's output to a distribution over an action space, and on to the environment."""

from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent


class _Choices:
    """Independent categorical choices from logits laid end to end, at less cost than torch's."""

    def __init__(self, logits: Tensor, sizes: list[int]) -> None:
        self._parts = [part.log_softmax(1) for part in logits.split(sizes, 1)]

    @property
    def mode(self) -> Tensor:
        return torch.stack([part.argmax(1) for part in self._parts], 1)

    def sample(self) -> Tensor:
        picks = []
        for part in self._parts:
            # Float64, so that the draw falls short of the total and never picks a masked action.
            reached = part.exp().cpu().double().cumsum(1)
            draws = torch.rand(len(part), 1, dtype=torch.float64) * reached[:, -1:]
            picks.append((reached <= draws).sum(1))
        return torch.stack(picks, 1).to(self._parts[0].device)

    def log_prob(self, actions: Tensor) -> Tensor:
        chosen = [part.gather(1, actions[:, i, None]) for i, part in enumerate(self._parts)]
        return torch.cat(chosen, 1).sum(1)

    def entropy(self) -> Tensor:
        log_probs = torch.cat(self._parts, 1)
        return -(log_probs.exp() * log_probs.clamp(min=-1e4)).sum(1)


class Actions:
    """How to act in one action space.

    Attributes:
        sizes: How many options each discrete choice has. It is empty for a Box.
    """

    def __init__(self, space: Space[Any]) -> None:
        self.space: Any = space
        if isinstance(space, spaces.Discrete):
            self.sizes = [int(space.n)]
        elif isinstance(space, spaces.MultiDiscrete):
            self.sizes = space.nvec.ravel().tolist()
        elif isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
            self.sizes = []
        else:
            raise ValueError(f"actions must be Discrete, MultiDiscrete or a float Box, got {space}")

    def of(self, policy: nn.Module, inputs: Tensor, progress: Tensor, masks: Tensor | None) -> Any:
        """The policy's distribution for a batch of steps."""
        extra = (progress,) if getattr(policy, "uses_progress", False) else ()
        return self.distribution(policy(inputs, *extra), len(inputs), masks)

    def distribution(self, output: Any, rows: int, masks: Tensor | None) -> Any:
        """Something with `sample`, `mode`, and one `log_prob` and `entropy` per row."""
        if not self.sizes:
            return self._continuous(output, rows)
        logits = output.logits.flatten(1) if isinstance(output, Categorical) else output
        if not isinstance(logits, Tensor) or logits.shape != (rows, sum(self.sizes)):
            raise ValueError(
                f"for {self.space}, the policy must return a Categorical or logits of shape "
                f"{(rows, sum(self.sizes))}, got {getattr(logits, 'shape', type(logits))}"
            )
        if masks is not None:
            if masks.shape != logits.shape:
                raise ValueError(
                    f"the action mask has {masks.shape[1:].numel()} entries for {logits.shape[1]} "
                    "logits"
                )
            logits = logits.masked_fill(~masks, -torch.inf)
        return _Choices(logits, self.sizes)

    def check(self, log_probs: Tensor, masks: Tensor | None) -> None:
        if log_probs.isfinite().all():
            return
        if masks is not None and not all(part.any(1).all() for part in masks.split(self.sizes, 1)):
            raise ValueError("the action mask allows no action, but the episode has not ended")
        raise FloatingPointError("the policy's output, or the observation, is not finite")

    def for_env(self, actions: Tensor) -> np.ndarray:
        """A batch as the environment takes it. Clipping to a Box counts as part of the dynamics."""
        values = actions.cpu().numpy().reshape(len(actions), *self.space.shape)
        if self.sizes:
            return (values + self.space.start).astype(self.space.dtype)
        return values.astype(self.space.dtype).clip(self.space.low, self.space.high)

    def idle(self, count: int, masks: np.ndarray | None) -> np.ndarray:
        """Legal actions for a vector environment's copies whose episodes do not count."""
        if masks is None or not self.sizes:
            return self.for_env(torch.zeros(count, *self.space.shape))
        parts = np.split(masks, np.cumsum(self.sizes)[:-1], axis=1)
        return self.for_env(torch.from_numpy(np.stack([part.argmax(1) for part in parts], 1)))

    def _continuous(self, output: Any, rows: int) -> Distribution:
        shape = (rows, *self.space.shape)
        if not isinstance(output, Distribution) or output.batch_shape + output.event_shape != shape:
            raise ValueError(
                f"for {self.space}, the policy must return a torch Distribution with samples of "
                f"shape {shape}, as GaussianPolicy does; got {type(output).__name__}"
            )
        return Independent(output, len(output.batch_shape) - 1, validate_args=False)
