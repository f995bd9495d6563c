"""A batch of whole episodes."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Episodes:
    """What a loss needs to know of N episodes.

    Attributes:
        returns: (N,), the undiscounted sums of the rewards, in float64.
        lengths: (N,), the numbers of steps.
        log_probs: (N,), the sums of the actions' log-probabilities. It carries the gradient.
        log_weights: (N,), `log(f / g)` if the dynamics were tilted, and otherwise None.
        scores: (N, features), the gradients of `log_probs`, for a `LinearSoftmaxPolicy`.
        cut: (N,), true where `max_steps` ended the episode, and not the environment.
        conditions: By name, the (N, ...) values that the episodes began with, if there are any.
        costs: By name, the (N,) sums of any costs, in float64.
    """

    returns: Tensor
    lengths: Tensor
    log_probs: Tensor
    log_weights: Tensor | None = None
    scores: Tensor | None = None
    cut: Tensor | None = None
    conditions: dict[str, Tensor] | None = None
    costs: dict[str, Tensor] | None = None

    def __len__(self) -> int:
        return len(self.returns)

    def fisher(self) -> Tensor:
        """A linear policy's Fisher matrix per step, for `natural_gradient_`."""
        if self.scores is None:
            raise ValueError(
                "the Fisher matrix needs a LinearSoftmaxPolicy, sampled with gradients"
            )
        return self.scores.T @ self.scores / self.lengths.sum().clamp(min=1)
