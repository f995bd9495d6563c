"""The loss's forward and backward time, against the bare formula with no checks."""

import math
import statistics
import timeit
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_cvar import CVaRSurrogateLoss

ALPHA = 0.05


def bare(log_probs: Tensor, returns: Tensor) -> Tensor:
    var = returns.kthvalue(math.ceil(ALPHA * len(returns))).values
    return -(log_probs * (returns - var).clamp(max=0)).mean() / ALPHA


def both_ways(loss: Any, log_probs: Tensor, returns: Tensor) -> None:
    log_probs.grad = None
    loss(log_probs, returns).backward()


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for count, repeats in (1000, 1000), (1_000_000, 5):
        batch = torch.randn(count, requires_grad=True), torch.randn(count)
        calls = [partial(both_ways, loss, *batch) for loss in (CVaRSurrogateLoss(ALPHA), bare)]
        rounds = [[timeit.timeit(call, number=repeats) for call in calls] for _ in range(15)]
        ours, theirs = (statistics.median(times) / repeats for times in zip(*rounds, strict=True))
        print(f"N = {count:,}: {ours * 1e6:,.0f} us, {ours / theirs:.2f} x the bare formula")


if __name__ == "__main__":
    main()
