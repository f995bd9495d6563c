"""The few collective operations that training needs. With one process, they do nothing."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_cvar.losses import gather, world_size

_T = TypeVar("_T")


def restart_count() -> int:
    return int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))


def launch_id() -> str | None:
    """What stays the same across the restarts of one `torchrun` command."""
    run_id = os.environ.get("TORCHELASTIC_RUN_ID")
    return f"agent {os.getppid()}" if run_id == "none" else run_id


def _column_sums(rows: np.ndarray) -> Any:
    """`rows.sum(0)` is several times slower where the rows are short."""
    return np.einsum("i...->...", rows, dtype=np.float64)


class Ranks:
    def __init__(self, *, alone: bool = False) -> None:
        self.size = 1 if alone else world_size()
        self.rank = dist.get_rank() if self.size > 1 else 0
        self.shard = self.rank, self.size

    def sum_(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its sum over the ranks, in one message."""
        if self.size == 1:
            return
        flat = torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])
        flat = flat.to("cuda") if dist.get_backend() == "nccl" else flat
        dist.all_reduce(flat)
        for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(part.view(tensor.shape))

    def total(self, value: int) -> int:
        if self.size == 1:
            return int(value)
        values = torch.tensor([value])
        self.sum_([values])
        return int(values)

    def mean(self, rows: np.ndarray, weights: np.ndarray | None = None) -> Any:
        """The mean over the first axis of all ranks' rows, in float64."""
        if weights is not None:
            return self.mean((rows.T * weights).T) / self.mean(weights)
        total, count = np.asarray(_column_sums(rows)), np.array(float(len(rows)))
        if self.size > 1:
            self.sum_([torch.from_numpy(total), torch.from_numpy(count)])
        return total / count

    def all_of(self, value: _T) -> list[_T]:
        """Every rank's value, in order of rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def joined(self, values: Tensor) -> Tensor:
        """Every rank's values, in order of rank."""
        return values.cpu() if self.size == 1 else gather(values, None, None).returns.cpu()

    def from_first(self, action: Callable[[], _T]) -> _T:
        """Run on rank 0 alone. Every rank gets the result, or the error."""
        if self.size == 1:
            return action()
        message: list[Any] = [None, None]
        if self.rank == 0:
            try:
                message[0] = action()
            except Exception as error:
                message[1] = error
        dist.broadcast_object_list(message)
        if message[1] is not None:
            raise message[1]
        return message[0]


@contextmanager
def joined_ranks() -> Iterator[Ranks]:
    """Join the process group that `torchrun` set up, unless the caller already has."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or dist.is_initialized():
        yield Ranks()
        return
    store, rank, size = next(dist.rendezvous("env://"))
    # The store outlives a restart. Without a prefix, gloo would read the dead workers' addresses.
    store = dist.PrefixStore(f"restart-{restart_count()}", store)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
    try:
        yield Ranks()
    finally:
        dist.destroy_process_group()
