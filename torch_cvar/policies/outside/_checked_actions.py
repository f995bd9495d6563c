"""From the actions that a policy gives to rows, with an error for any outside the action space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from torch_cvar._errors import PolicyError
from torch_cvar.environments import Actions, as_array, leaves, name_of

_ROUNDING = 1e-5  # Of a bound's size. A float32 bound may lie just inside its float64 value.
_LONGEST_SHOWN = 80  # Characters of a value in a message.


def checked_action(actions: Actions, given: Any) -> Any:
    """One action, as a single environment takes it. The usual forms are checked quickly."""
    space = actions.space
    if type(space) is Discrete and type(given) in (int, np.int64):
        if 0 <= given - int(space.start) < actions.sizes[0]:
            return int(given)
    elif type(space) is Box and type(given) is np.ndarray and given.shape == space.shape:
        floats = given.dtype.kind == space.dtype.kind == "f"
        if floats and ((given > space.low) & (given < space.high)).all():
            return given.astype(space.dtype)
    return actions.for_singles(rows_of_singles(actions, [given]))[0]


def rows_of_singles(actions: Actions, given: Sequence[Any], *, clip: bool = False) -> np.ndarray:
    """From one action for each row."""
    return rows_of_parts(
        actions,
        [[_part(each, path) for each in given] for path, _ in leaves(actions.space)],
        clip=clip,
    )


def rows_of_batch(actions: Actions, batch: Any, count: int, *, clip: bool = False) -> np.ndarray:
    """From a batch, as a vector environment takes it."""
    parts = [_part(batch, path) for path, _ in leaves(actions.space)]
    for part in parts:
        if not hasattr(part, "__len__") or not getattr(part, "ndim", 1) or len(part) != count:
            raise PolicyError(
                f"the policy must give an action for each of {count} observations, "
                f"got {_shown(part)}"
            )
    return rows_of_parts(actions, parts, clip=clip)


def rows_of_parts(actions: Actions, parts: Sequence[Any], *, clip: bool = False) -> np.ndarray:
    """From a batch for each simple space. With `clip`, a quantity past a bound is no error."""
    rows = np.empty((len(parts[0]), actions.width))
    layout = zip(leaves(actions.space), actions.layout(), parts, strict=True)
    for (path, _), (space, columns, start), part in layout:
        values = _numbers(part, space)
        if clip and values is not None and start is None:
            values = values.clip(*_bounds(space))
        if values is None or not _inside(values, space).all():
            wrong = next(each for each in part if not _is_action(each, space))
            raise PolicyError(
                f"the policy gave the {name_of(path, 'action')} {_shown(wrong)}, which is not in "
                f"{_shown(space)}{_fault(wrong, space)}{_advice(wrong, space)}"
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
            f"the policy gave {_shown(action)}, which has no {name_of(path, 'action')}"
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


def _bounds(space: Any) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(space, "low"):
        return space.low.ravel(), space.high.ravel()
    if hasattr(space, "start"):
        low = np.ravel(space.start)
        return low, low + np.ravel(space.nvec if hasattr(space, "nvec") else space.n) - 1
    return np.zeros(space.shape).ravel(), np.ones(space.shape).ravel()


def _inside(values: np.ndarray, space: Any) -> np.ndarray:
    low, high = _bounds(space)
    if space.dtype.kind != "f":
        return (values >= low) & (values <= high) & (values == np.rint(values))
    slack = _ROUNDING * np.abs(values).clip(1e-3, 1e30)
    return np.isfinite(values) & (values + slack >= low) & (values - slack <= high)


def _is_action(action: Any, space: Any) -> bool:
    values = _numbers([action], space)
    return values is not None and bool(_inside(values, space).all())


def _shown(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]} ..."


def _fault(action: Any, space: Any) -> str:
    """What is wrong with an action of several values."""
    if (values := _numbers([action], space)) is None:
        shape = tuple(action.shape) if hasattr(action, "shape") else None
        shape = (len(action),) if isinstance(action, list) else shape
        return "" if shape in (None, space.shape) else f". It has shape {shape}, not {space.shape}"
    if values.size == 1:
        return ""
    at, (low, high) = int(_inside(values, space).argmin()), _bounds(space)
    index = [*map(int, np.unravel_index(at, space.shape))]
    return f". Its entry {index} is {values[0, at]:.9g}, for a range of {low[at]:g} to {high[at]:g}"


def _advice(action: Any, space: Any) -> str:
    if action is None:
        return ". Does it lack a return statement?"
    if isinstance(action, tuple) and _numbers([action], space) is None:
        return ". Return the action alone"
    values = _numbers([action], space)
    too_large = values is not None and np.isfinite(values).all() and space.dtype.kind == "f"
    return ". Clip it to those bounds, or rescale it as in training" if too_large else ""
