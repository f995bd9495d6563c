"""The step sizes and batch sizes of the paper's convergence theorem."""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler


class HarmonicLR(LRScheduler):
    """Step `i` = 1, 2, ... has the size `lr * delay / (delay + i - 1)`: by default, `lr / i`.

    A longer `delay` keeps the early steps large, and still meets the theorem's conditions.
    """

    def __init__(self, optimizer: Optimizer, delay: float = 1.0, last_epoch: int = -1) -> None:
        if not 0 < delay < math.inf:
            raise ValueError(f"delay must be positive and finite, got {delay}")
        self.delay = delay
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        return [lr * self.delay / (self.delay + self.last_epoch) for lr in self.base_lrs]


def growing_batch_size(iteration: int, minimum: int = 1) -> int:
    """`log(iteration) ** 4` episodes, rounded up and at least `minimum`. Iterations count from 1.

    >>> [growing_batch_size(i, minimum=100) for i in (1, 100, 1000)]
    [100, 450, 2277]
    """
    if iteration < 1 or minimum < 1:
        raise ValueError(f"iteration and minimum start at 1, got {iteration} and {minimum}")
    return max(minimum, math.ceil(math.log(iteration) ** 4))
