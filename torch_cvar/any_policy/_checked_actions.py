"""From the actions that a policy gives to rows, with an error for any outside the action space."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_cvar._errors import PolicyError
from torch_cvar.interface import Actions, as_array, leaves, name_of

_ROUNDING = 1e-5  # Of a bound's size. A float32 bound may lie just inside its float64 value.


def rows_of_singles(actions: Actions, given: Sequence[Any]) -> np.ndarray:
    """From one action for each row."""
    return rows_of_parts(
        actions, [[_part(each, path) for each in given] for path, _ in leaves(actions.space)]
    )


def rows_of_batch(actions: Actions, batch: Any, count: int) -> np.ndarray:
    """From a batch, as a vector environment takes it."""
    parts = [_part(batch, path) for path, _ in leaves(actions.space)]
    for part in parts:
        if not hasattr(part, "__len__") or not getattr(part, "ndim", 1) or len(part) != count:
            raise PolicyError(
                f"the policy must give an action for each of {count} observations, got {part!r:.80}"
            )
    return rows_of_parts(actions, parts)


def rows_of_parts(actions: Actions, parts: Sequence[Any]) -> np.ndarray:
    """From a batch for each simple space within the action space."""
    rows = np.empty((len(parts[0]), actions.width))
    layout = zip(leaves(actions.space), actions.layout(), parts, strict=True)
    for (path, _), (space, columns, start), part in layout:
        values = _numbers(part, space)
        if values is None or not _inside(values, space).all():
            wrong = next(each for each in part if not _is_action(each, space))
            raise PolicyError(
                f"the policy gave the {name_of(path, 'action')} {wrong!r:.80}, which is not in "
                f"{space}{_advice(wrong, space)}"
            )
        rows[:, columns] = values - (0 if start is None else np.array(start))
    return rows


def _part(action: Any, path: tuple[Any, ...]) -> Any:
    try:
        part = action
        for key in path:
            part = part[key]
    except (IndexError, KeyError, TypeError):
        raise PolicyError(
            f"the policy gave {action!r:.80}, which has no {name_of(path, 'action')}"
        ) from None
    return part


def _numbers(batch: Any, space: Any) -> np.ndarray | None:
    """(rows, values), or None unless each row has numbers in the space's shape."""
    try:
        try:
            values = as_array(batch)
        except (ValueError, RuntimeError, TypeError):  # The rows are spelt in different ways.
            values = np.array([as_array(each).squeeze() for each in batch])
    except (ValueError, RuntimeError, TypeError):
        return None
    given, declared = ([n for n in s if n != 1] for s in (values.shape[1:], space.shape))
    if values.dtype.kind not in "fiub" or given != declared:
        return None
    return values.reshape(len(values), -1).astype(np.float64)


def _inside(values: np.ndarray, space: Any) -> np.ndarray:
    if hasattr(space, "low"):
        low, high = space.low.ravel(), space.high.ravel()
    elif hasattr(space, "start"):
        low = np.ravel(space.start)
        high = low + np.ravel(space.nvec if hasattr(space, "nvec") else space.n) - 1
    else:
        low, high = np.zeros(1), np.ones(1)
    if space.dtype.kind != "f":
        return (values >= low) & (values <= high) & (values == np.rint(values))
    slack = _ROUNDING * np.abs(values).clip(1e-3, 1e30)
    return np.isfinite(values) & (values + slack >= low) & (values - slack <= high)


def _is_action(action: Any, space: Any) -> bool:
    values = _numbers([action], space)
    return values is not None and bool(_inside(values, space).all())


def _advice(action: Any, space: Any) -> str:
    if action is None:
        return ". Does it lack a return statement?"
    if isinstance(action, tuple) and _numbers([action], space) is None:
        return ". Return the action alone"
    values = _numbers([action], space)
    too_large = values is not None and np.isfinite(values).all() and space.dtype.kind == "f"
    return ". Clip it to those bounds, or rescale it as in training" if too_large else ""
