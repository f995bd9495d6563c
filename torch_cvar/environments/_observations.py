"""From Gymnasium observations to a policy's inputs and action masks.

The space alone says what a value means. Any container of the right numbers will do.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import Space, spaces
from gymnasium.vector import VectorEnv

from torch_cvar._errors import BATCH_ADVICE, EnvError, NotFiniteError
from torch_cvar.environments._layouts import Part, flattened, matched

_LEAST_SIDE, _MOST_CHANNELS = 12, 16  # Of an image.

KeyPath = tuple[Any, ...]  # The keys and indices that lead to one part of a value.


def leaves(space: Space[Any], path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """The parts of nested Dicts and Tuples, in the order of Gymnasium's `flatten`."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, part in parts:
            yield from leaves(part, (*path, key))
    else:
        yield path, space


def name_of(path: KeyPath, whole: str = "observation") -> str:
    return whole + "".join(f"[{key!r}]" for key in path)


def _part(value: Any, path: KeyPath) -> Any:
    try:
        for key in path:
            value = value[key]
    except (IndexError, KeyError, TypeError):
        raise EnvError(
            f"the environment gave no {name_of(path)}, which its observation_space declares"
        ) from None
    return value


def as_array(value: Any) -> np.ndarray:
    if not isinstance(value, torch.Tensor):
        return np.asarray(value)
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)


def _rows(values: Any, path: KeyPath, space: Any) -> np.ndarray:
    """A batch of one part as floats of shape (batch, *space.shape)."""
    try:
        try:
            rows = as_array(values)
        except (ValueError, RuntimeError):  # The copies spell it in different ways.
            rows = np.array([as_array(value).ravel() for value in values])
        if rows.dtype.kind not in "fiubO" or (rows.dtype == object and None in rows):
            raise TypeError
        if rows.dtype != np.float32:
            rows = rows.astype(np.float32 if rows.dtype.itemsize < 4 else np.float64, copy=False)
        if rows.shape[1:] != space.shape:
            given, declared = ([n for n in s if n != 1] for s in (rows.shape[1:], space.shape))
            if len(given) > 1 and len(declared) > 1 and given != declared:
                raise ValueError  # Perhaps transposed, and reshaping would scramble it.
            rows = rows.reshape(len(rows), *space.shape)
    except (TypeError, ValueError):
        given_shape = tuple(getattr(values[0], "shape", ()))
        advice = f". {BATCH_ADVICE}" if given_shape and given_shape[1:] == space.shape else ""
        raise EnvError(
            f"the {name_of(path)} {_described(values, space)}, but its space has shape "
            f"{space.shape}: make reset(), step() and observation_space agree{advice}"
        ) from None
    return rows


def _described(values: Any, space: Any) -> str:
    for value in values:
        try:
            array = as_array(value)
        except (ValueError, RuntimeError):
            return "is ragged"
        if array.dtype.kind not in "fiub":
            return f"is {value!r:.40}"
        if array.squeeze().shape != np.empty(space.shape).squeeze().shape:
            return f"has shape {array.shape}"
    return "varies in shape"


def named_values(name: str, value: Any) -> dict[str, Any]:
    """Each number in a nested value, under a name such as `observation.stock_2`."""
    if isinstance(value, dict | tuple):
        parts = value.items() if isinstance(value, dict) else enumerate(value)
        return {k: v for key, part in parts for k, v in named_values(f"{name}.{key}", part).items()}
    numbers = np.ravel(value).tolist()
    return {f"{name}_{i}" if len(numbers) > 1 else name: n for i, n in enumerate(numbers)}


class Image(NamedTuple):
    """Where an image lies among the flat inputs."""

    start: int
    shape: tuple[int, int, int]
    channels_last: bool


def _image(leaf: "_Leaf", start: int) -> Image | None:
    space, shape = leaf.space, leaf.shape
    if not isinstance(space, spaces.Box):
        return None
    if len(shape) == 2 and space.dtype == np.uint8:  # Other matrices are more often tables.
        shape = (1, *shape)
    if len(shape) != 3:
        return None
    last = shape[2] < shape[0]
    channels, *sides = shape[::-1] if last else shape
    fits = channels <= _MOST_CHANNELS and min(sides) >= _LEAST_SIDE
    return Image(start, shape, last) if fits else None


class _Leaf:
    def __init__(self, path: KeyPath, space: Any) -> None:
        self.path, self.space = path, space
        self.axes: Any = None  # The order that the policy needs its axes in, if that is another.
        self._sizes = None  # Of its one-hot groups.
        if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
            self._sizes, self._starts = (np.ravel(x).astype(np.intp) for x in (sizes, space.start))
            self._offsets = self._sizes.cumsum() - self._sizes
        elif not isinstance(space, spaces.Box | spaces.MultiBinary):
            raise EnvError(
                f"cannot turn {space} into a tensor. Wrap the environment so that it gives Box, "
                "Discrete, MultiDiscrete, MultiBinary, Tuple or Dict observations"
            )
        self.size = int(np.prod(space.shape) if self._sizes is None else self._sizes.sum())

    @property
    def shape(self) -> Any:
        return tuple(int(self.space.shape[i]) for i in self.axes or range(len(self.space.shape)))

    def part(self) -> Part:
        sizes = () if self._sizes is None else self._sizes
        return Part.of(name_of(self.path), self.space, sizes)._replace(shape=self.shape)

    def encoded(self, values: Any) -> np.ndarray:
        rows = _rows(values, self.path, self.space)
        if self._sizes is None:
            return np.moveaxis(rows, np.add(self.axes, 1), (1, 2, 3)) if self.axes else rows
        given = rows.reshape(len(rows), -1) - self._starts
        if (
            np.count_nonzero((given >= 0) & (given < self._sizes) & (given == np.rint(given)))
            < given.size
        ):
            raise EnvError(
                f"the environment gave a discrete {name_of(self.path)} outside its space, "
                f"{self.space}"
            )
        columns = np.zeros((len(rows), self.size), dtype=np.float32)
        columns[np.arange(len(rows))[:, None], given.astype(np.intp) + self._offsets] = 1
        return columns

    def decoded(self, columns: np.ndarray) -> np.ndarray:
        if self._sizes is None:
            return columns
        return np.flatnonzero(columns) - self._offsets + self._starts


def _is_rescaled(own: Space[Any], wrapped: Space[Any]) -> bool:
    """Whether wrappers have changed the range of the values. Flattening or stacking does not."""
    if own == wrapped:
        return False
    try:
        before, after = (flattened(Encoder(space).parts()) for space in (own, wrapped))
    except EnvError:  # Only the wrappers turn it into numbers.
        return True
    return before != after


class Encoder:
    """A Box stays as it is, a Dict's per-action "features" are picked out, and all else is flat.

    Attributes:
        space: The observation's.
        shape: That of one input.
        per_action: Whether the observation declares a row of features for each action.
        has_rows: Whether an input could be read so, as a bare Box may be if a policy asks for it.
        measured: For each input, whether it is a quantity, as against a flag or a one-hot entry.
        images: The inputs that are pictures.
        rearranged: Whether `follow` has changed the inputs' order from the space's.
    """

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: Space[Any] | None = None,
        unwrapped_space: Space[Any] | None = None,
    ) -> None:
        """Without an action space, no part of an observation is taken for the actions' features."""
        self._rescaled = unwrapped_space is not None and _is_rescaled(
            unwrapped_space, observation_space
        )
        self.space, parts = observation_space, dict(leaves(observation_space))
        self._masked = isinstance(observation_space, spaces.Dict) and (
            "action_mask" in observation_space.spaces
        )
        table = parts.get(("features",), parts.get(()))
        self.has_rows = bool(
            isinstance(action_space, spaces.Discrete)
            and isinstance(table, spaces.Box)
            and len(table.shape) == 2
            and table.shape[0] == action_space.n
        )
        self.per_action = self.has_rows and ("features",) in parts
        if self.per_action:
            parts = {("features",): table}
        self._leaves, self.rearranged = [_Leaf(path, space) for path, space in parts.items()], False
        self._describe()

    @classmethod
    def of(cls, env: Any) -> "Encoder":
        """For a single environment, or for one copy of a vector environment."""
        if isinstance(env, VectorEnv):  # Its copies' own wrappers are out of sight.
            return cls(env.single_observation_space, env.single_action_space)
        unwrapped = getattr(env.unwrapped, "observation_space", None)
        return cls(env.observation_space, env.action_space, unwrapped)

    def parts(self) -> list[Part]:
        return [leaf.part()._replace(rescaled=self._rescaled) for leaf in self._leaves]

    def follow(self, trained: list[Part], *, may_flatten: bool = True) -> None:
        """From now on, give the inputs as a policy that was trained on these parts needs them."""
        places = matched(trained, self.parts(), may_flatten=may_flatten) or []
        if any(place != index or axes for index, (place, axes) in enumerate(places)):
            self._leaves, self.rearranged = [self._leaves[place] for place, _ in places], True
            for leaf, (_, axes) in zip(self._leaves, places, strict=True):
                leaf.axes = axes or leaf.axes
            self._describe()

    def _describe(self) -> None:
        sizes = [leaf.size for leaf in self._leaves]
        whole = self.per_action or isinstance(self.space, spaces.Box)
        self.shape: tuple[int, ...] = (whole and self._leaves[0].shape) or (sum(sizes),)
        boxes = [isinstance(leaf.space, spaces.Box) for leaf in self._leaves]
        self.measured, starts = np.repeat(boxes, sizes), np.cumsum([0, *sizes]).tolist()
        self.images = [image for image in map(_image, self._leaves, starts) if image]

    def of_singles(self, observations: Sequence[Any]) -> np.ndarray:
        """The inputs for single environments' observations."""
        return self._joined(
            [_part(each, leaf.path) for each in observations] if leaf.path else observations
            for leaf in self._leaves
        )

    def of_batch(self, batch: Any) -> np.ndarray:
        """The inputs for a vector environment's observation. They may share its memory."""
        return self._joined(_part(batch, leaf.path) for leaf in self._leaves)

    def named(self, inputs: np.ndarray) -> dict[str, Any]:
        """The observation behind one input, by `named_values`."""
        parts = np.split(inputs.ravel(), np.cumsum([leaf.size for leaf in self._leaves])[:-1])
        values: dict[str, Any] = {}
        for leaf, part in zip(self._leaves, parts, strict=True):
            values |= named_values(
                ".".join(map(str, ["observation", *leaf.path])), leaf.decoded(part)
            )
        return values

    def mask_columns(self) -> np.ndarray:
        """For each input, whether it is part of the observation's "action_mask"."""
        of_mask = [leaf.path[:1] == ("action_mask",) for leaf in self._leaves]
        return np.repeat(of_mask, [leaf.size for leaf in self._leaves])

    def mask_in(self, observation: Any) -> Any:
        """The "action_mask" of an observation or a batch, if its space has one."""
        return _part(observation, ("action_mask",)) if self._masked else None

    def _joined(self, batches: Iterator[Any]) -> np.ndarray:
        parts = [leaf.encoded(values) for leaf, values in zip(self._leaves, batches, strict=True)]
        if len(parts) > 1:
            parts = [np.hstack([part.reshape(len(part), -1) for part in parts])]
        inputs = parts[0].reshape(len(parts[0]), *self.shape)
        return np.ascontiguousarray(inputs) if self.rearranged else inputs


def check_finite(inputs: np.ndarray) -> None:
    """Only for inputs that are acted on: an ended episode's last observation may be anything."""
    if not np.isfinite(inputs).all():
        raise NotFiniteError(
            "the environment gave an observation that is NaN or infinite: look for a division by "
            "zero, an overflow or missing data"
        )
