"""Checking arguments, and converting them to tensors."""

import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar._errors import LEAST_ALPHA

Values = Tensor | np.ndarray | Sequence[Any]


class CVaRWarning(UserWarning):
    """The result is as defined, but probably not what was meant."""


class Warner:
    """Gives each warning once, from the line of the user's code that led to it."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, message: str) -> None:
        if torch.compiler.is_compiling() or message in self._given or _unwarned.get():
            return
        self._given.add(message)
        frame, level = sys._getframe(), 1  # noqa: SLF001
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, CVaRWarning, stacklevel=level)


_LIBRARIES = ("torch.", "torch_cvar.")
_unwarned = ContextVar("unwarned", default=False)


@contextmanager
def unwarned() -> Iterator[None]:
    """Give no `CVaRWarning` in this block. Unlike `catch_warnings`, it affects no other thread."""
    token = _unwarned.set(True)
    try:
        yield
    finally:
        _unwarned.reset(token)


def silent(message: str) -> None:
    """Stands in for a `Warner` where the warning has been given already."""


def checked_alpha(alpha: Any) -> float:
    if isinstance(alpha, Tensor) and alpha.numel() == 1:
        alpha = alpha.detach().cpu().numpy().reshape(())[()]
    if type(alpha) is not float:
        if isinstance(alpha, bool) or not isinstance(alpha, Real):
            raise TypeError(f"alpha must be a number in (0, 1], got {alpha!r}")
        # As a double, float32's 0.05 is 0.0500000007, which would move the quantile by one.
        alpha = float(str(alpha)) if isinstance(alpha, np.floating) else float(alpha)
    if not 0 < alpha <= 1:
        raise ValueError(
            f"alpha must be in (0, 1], got {alpha}. It is the mass of the worst tail: "
            "0.05 means the worst 5%"
        )
    if alpha < LEAST_ALPHA:
        raise ValueError(f"alpha must be at least {LEAST_ALPHA:g}, got {alpha}")
    return alpha


def warn_if_confidence_level(alpha: float, warn: Any) -> None:
    if 0.9 <= alpha < 1 and not torch.compiler.is_compiling():
        warn(
            f"alpha={alpha:g} looks like a confidence level, but it is the mass of the worst tail. "
            f"For the worst {1 - alpha:.3g} of outcomes, pass alpha={1 - alpha:.3g}."
        )


def readable(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values."""
    return not (torch.compiler.is_compiling() or tensor.is_meta)


def require(condition: Tensor, message: str) -> None:
    """Raise unless the condition holds everywhere. Compiled code raises a RuntimeError."""
    if not readable(condition):
        torch._assert_async(condition.all(), message)  # noqa: SLF001
    elif not condition.all():
        raise ValueError(message)


def as_floats(values: Values, name: str) -> Tensor:
    """float32 and float64 stay. Half precision becomes float32, and all else float64."""
    if not isinstance(values, Tensor):
        if isinstance(values, np.ma.MaskedArray) and values.mask.any():
            raise ValueError(f"{name} has masked values, which would count: pass its compressed()")
        values = _to_tensor(values, name)
    if values.dtype in (torch.float32, torch.float64):
        return values
    if values.is_complex():
        raise TypeError(f"{name} must be real numbers, got {values.dtype}")
    return values.float() if values.is_floating_point() else widest(values)


def widest(tensor: Tensor) -> Tensor:
    """The tensor in float64, on the devices that have it."""
    return tensor.float() if tensor.is_mps else tensor.double()


def _to_tensor(values: Any, name: str) -> Tensor:
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            return torch.stack(values)
        return torch.from_numpy(np.array(values, order="C"))  # A copy: views may run backwards.
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be numbers in a tensor, an array or lists of equal length: {error}"
        ) from None


def check_finite(returns: Tensor) -> None:
    if not readable(returns):
        require(returns.isfinite(), "returns must be finite")
    # One sum is the cheapest test. It can overflow, so look closer before raising.
    elif not math.isfinite(returns.detach().sum()) and (bad := ~returns.isfinite()).any():
        first = bad.nonzero()[0].tolist()
        raise ValueError(
            f"returns must be finite, but {int(bad.sum())} are NaN or infinite, "
            f"the first at index {first}"
        )


def checked_log_weights(log_weights: Values, returns: Tensor) -> Tensor:
    log_weights = as_floats(log_weights, "log_weights").detach()
    if log_weights.shape != returns.shape:
        raise ValueError(
            f"log_weights has shape {tuple(log_weights.shape)}, but returns has "
            f"{tuple(returns.shape)}: pass one log(f / g) per episode, summed over its steps"
        )
    require(log_weights < math.inf, "log_weights must not be NaN or +inf (-inf is a weight of 0)")
    return widest(log_weights.to(returns.device))


def check_some_weight(log_weights: Tensor) -> None:
    require(log_weights.amax(-1) > -math.inf, "every log-weight is -inf, so no episode counts")


def checked_batch(
    returns: Values, log_weights: Values | None, dim: int
) -> tuple[Tensor, Tensor | None]:
    """Check a public function's arguments, and move the samples to the last dimension."""
    returns = as_floats(returns, "returns")
    if returns.ndim == 0:
        raise ValueError("returns is a single number: pass a batch, with one return per episode")
    if returns.size(dim) == 0:
        raise ValueError("returns is empty: a risk measure needs at least one episode")
    if returns.size(dim) == 1 and returns.numel() > 1:
        Warner()(
            "returns has size 1 along dim, so each group is a single episode. "
            "For a column of shape (N, 1), pass dim=0."
        )
    check_finite(returns)
    if log_weights is None:
        return returns.movedim(dim, -1), None
    log_weights = checked_log_weights(log_weights, returns).movedim(dim, -1)
    check_some_weight(log_weights)
    return returns.movedim(dim, -1), log_weights
