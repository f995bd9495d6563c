"""A policy as a torch module: its mode, its parameters, and the tensors that it takes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.policies._layers import centres_in_double
from torch_cvar.risk import widest


@contextmanager
def evaluating(*policies: nn.Module) -> Iterator[None]:
    """Eval mode: under dropout or batch statistics, each call would be another policy.

    Each module is told by its own `train`, which it may override, and gets its own mode back.
    """
    # A frozen TorchScript module has no mode.
    modules = [m for policy in policies for m in policy.modules() if hasattr(m, "training")]
    modes, told = [module.training for module in modules], set()
    try:
        for module in modules:
            if module.training:
                told.add(id(module))
                _set_mode(module, False)
        yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            if module.training != mode or id(module) in told:
                _set_mode(module, mode)


def _set_mode(module: nn.Module, training: bool) -> None:
    with suppress(NotImplementedError):  # torch.export has fixed its module's mode.
        module.train(training)


def trainable(policy: nn.Module) -> list[Tensor]:
    return [param for param in policy.parameters() if param.requires_grad]


def like_policy(policy: nn.Module) -> Tensor:
    """A tensor with the dtype and device that the policy's inputs should have."""
    floats = (param for param in policy.parameters() if param.is_floating_point())
    return next(floats, torch.empty(0))


def as_inputs(rows: np.ndarray, policy: nn.Module) -> Tensor:
    """In the policy's dtype, unless it must centre them before they are rounded to that."""
    like = like_policy(policy)
    if rows.dtype == np.float64 and centres_in_double(policy):
        return on_device(rows, like)
    return torch.from_numpy(rows).to(like)


def on_device(values: np.ndarray, like: Tensor) -> Tensor:
    """float64 values on a tensor's device, in the widest type that it has."""
    return torch.from_numpy(values).to(widest(like.new_empty(0)))


def has_hooks(policy: nn.Module) -> bool:
    return any(part._forward_hooks or part._forward_pre_hooks for part in policy.modules())  # noqa: SLF001
