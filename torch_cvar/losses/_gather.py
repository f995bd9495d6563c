"""Joining every rank's returns, so that all compute the same quantile."""

from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor


class Gathered(NamedTuple):
    returns: Tensor
    log_weights: Tensor | None
    own: slice  # This rank's episodes.


def world_size(group: Any = None) -> int:
    return dist.get_world_size(group) if dist.is_available() and dist.is_initialized() else 1


def _all_gather(tensor: Tensor, group: Any) -> list[Tensor]:
    tensor = tensor.to("cuda" if dist.get_backend(group) == "nccl" else "cpu")
    parts = [torch.empty_like(tensor) for _ in range(world_size(group))]
    dist.all_gather(parts, tensor, group)
    return parts


def _headers(count: int, weighted: bool, error: Exception | None, group: Any) -> Tensor:
    """Every rank's (count, weighted). If any rank has an error, all raise."""
    headers = torch.stack(_all_gather(torch.tensor([count, weighted, error is not None]), group))
    if headers[:, 2].any():
        messages: list[Any] = [None] * len(headers)
        dist.all_gather_object(messages, error and str(error), group)
        rank = int(headers[:, 2].argmax())
        raise error or ValueError(f"rank {rank} got bad input: {messages[rank]}")
    return headers[:, :2].cpu()


def raise_on_all_ranks(error: Exception, group: Any) -> None:
    """Take this rank's part in `gather`, so that the others raise too and do not wait."""
    _headers(0, False, error, group)


def gather(returns: Tensor, log_weights: Tensor | None, group: Any) -> Gathered:
    counts, weighted = _headers(len(returns), log_weights is not None, None, group).T
    weighted = weighted[counts > 0]
    if weighted.any() and not weighted.all():
        raise ValueError("some ranks passed log_weights and some did not")
    # float64, as ranks may differ in dtype, and padded, as they may differ in size.
    rows = torch.zeros(1 + bool(weighted.any()), max(int(counts.max()), 1), dtype=torch.float64)
    rows[0, : len(returns)] = returns
    if log_weights is not None and len(rows) > 1:
        rows[1, : len(returns)] = log_weights
    parts = _all_gather(rows, group)
    joined = torch.cat([part[:, :count] for part, count in zip(parts, counts, strict=True)], 1)
    start = int(counts[: dist.get_rank(group)].sum())
    return Gathered(
        joined[0], joined[1] if len(rows) > 1 else None, slice(start, start + len(returns))
    )
