"""A vector environment as arrays, in any autoreset mode and under any wrappers."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import iterate

from torch_cvar._errors import EnvError
from torch_cvar.environments._actions import Actions
from torch_cvar.environments._chains import layers, overriding
from torch_cvar.environments._conforming import checked_reward
from torch_cvar.environments._masks import batched_masks, joined_masks
from torch_cvar.environments._observations import Encoder, as_array
from torch_cvar.environments._resets import keeps_autoresets, reset_some, take_autoresets


class VectorStep(NamedTuple):
    """What a vector environment gave, with a row for each copy."""

    inputs: np.ndarray
    masks: np.ndarray | None
    rewards: np.ndarray
    ended: np.ndarray
    info: Callable[[int], dict[str, Any]]  # That of one row's step.
    observations: Callable[[], Sequence[Any]]  # Those behind the inputs, as they were given.
    infos: Any  # Of all rows, as they were given.


class VectorReader:
    """
    Attributes:
        mode: How it begins a copy's next episode, or None if that is not known. Only each copy's
            first episode after a `reset` can then be used.
        resetting: The copies whose next step is only a reset, and no transition.
        masks: The masks for the next step.
    """

    def __init__(self, env: VectorEnv, encoder: Encoder, actions: Actions) -> None:
        inner: Any = env.unwrapped
        self._encoder, self.actions, self._wrapped = encoder, actions, env is not inner
        self.count, self._logits = env.num_envs, sum(actions.sizes)
        of_copies = isinstance(inner, SyncVectorEnv | AsyncVectorEnv)
        self._env = overriding(env, _add_info=_add_info) if of_copies else env
        self.mode = declared_mode(env)
        if of_copies and self.mode is AutoresetMode.SAME_STEP:
            _refuse_conversions(env)
        self.resetting = np.zeros(self.count, dtype=bool)
        self.masks: np.ndarray | None = None
        methods = (getattr(layer, "action_masks", None) for layer in layers(env))
        self._ask_masks = next(filter(callable, methods), None)
        if (
            not self._ask_masks
            and of_copies
            and all(inner.call("has_wrapper_attr", "action_masks"))
        ):
            self._ask_masks = lambda: joined_masks(inner.call("action_masks"), self._logits)

    def reset(self, seed: int, options: Any = None) -> VectorStep:
        if keeps_autoresets(self._env):  # A step clears them, and shows which are new.
            self._reset(seed, options)
            self.step(self.actions.idle(self.count, self.masks))
            take_autoresets(self._env, self.resetting)
        return self._reset(seed, options)

    def _reset(self, seed: int, options: Any) -> VectorStep:
        batch, info = self._env.reset(seed=seed, options=options)
        self.resetting = np.zeros(self.count, dtype=bool)
        inputs, self.masks = self._read(batch, info)
        infos, singles = partial(_info_of, info), partial(self._singles, batch)
        return VectorStep(
            inputs, self.masks, np.zeros(self.count), self.resetting, infos, singles, info
        )

    def step(self, actions: np.ndarray) -> VectorStep:
        """An ended copy's inputs are those of its next episode, unless it is `resetting`."""
        batch, rewards, terminated, truncated, info = self._env.step(
            self.actions.for_vector(actions)
        )
        ended = np.logical_or(as_array(terminated).ravel(), as_array(truncated).ravel())
        rewards = as_array(rewards).astype(np.float64).reshape(self.count)
        checked_reward(float(np.add.reduce(rewards)))
        inputs, self.masks = self._read(batch, info)
        if self.mode is AutoresetMode.NEXT_STEP:
            # A step that only resets ends nothing, and pays nothing unless a wrapper adds to it.
            played = ended if self._wrapped else np.logical_or(ended, rewards)
            self.mode = None if np.count_nonzero(played & self.resetting) else self.mode
            self.resetting = ended
        elif self.mode is AutoresetMode.DISABLED and ended.any():
            batch, reset_info = reset_some(self._env, None, {"reset_mask": ended})
            inputs, masks = self._read(batch, reset_info)
            if masks is not None and self.masks is not None:
                masks = np.where(ended[:, None], masks, self.masks)
            self.masks = self.masks if masks is None else masks
        infos = self._step_infos(info, ended)
        return VectorStep(
            inputs, self.masks, rewards, ended, infos, partial(self._singles, batch), info
        )

    def _singles(self, batch: Any) -> list[Any]:
        return list(iterate(self._env.observation_space, batch))

    def _step_infos(self, info: Any, ended: np.ndarray) -> Callable[[int], dict[str, Any]]:
        def of(copy: int) -> dict[str, Any]:
            own = _info_of(info, copy)
            # Under same-step autoreset, an ended copy's info is already that of its next episode.
            otherwise = {} if self.mode is AutoresetMode.SAME_STEP else own
            return own.get("final_info", otherwise) if ended[copy] else own

        return of

    def _read(self, batch: Any, info: Any) -> tuple[np.ndarray, np.ndarray | None]:
        masks = self._encoder.mask_in(batch)
        if masks is None and isinstance(info, list | tuple):  # As DictInfoToList gives it.
            masks = joined_masks([each.get("action_mask") for each in info], self._logits)
        elif masks is None and info:
            masks = info.get("action_mask")
            if masks is not None and not as_array(given := info.get("_action_mask", True)).all():
                rows = [mask if has else None for mask, has in zip(masks, given, strict=True)]
                masks = joined_masks(rows, self._logits)
        if masks is None and self._ask_masks:
            masks = self._ask_masks()
        return self._encoder.of_batch(batch), batched_masks(masks, self._logits)


def declared_mode(env: Any) -> AutoresetMode | None:
    *wrappers, inner = layers(env)
    modes = [vars(wrapper).get("autoreset_mode") for wrapper in wrappers]
    # The attribute first: sync environments of one class may share their metadata.
    modes += [getattr(inner, "autoreset_mode", None), env.metadata.get("autoreset_mode")]
    if env.metadata is not inner.metadata:  # A wrapper has metadata of its own.
        modes.insert(0, modes[-1])
    return next((AutoresetMode(mode) for mode in modes if mode), None)


def _refuse_conversions(env: Any) -> None:
    for layer in layers(env):  # By name, as importing the class needs an optional package.
        if "ArrayConversion" in (kind.__name__ for kind in type(layer).__mro__):
            raise EnvError(
                f"{type(layer).__name__} cannot convert the final observations of same-step "
                "autoreset. Leave the wrapper out, as it is not needed, or use another mode"
            )


def _add_info(env: Any, batched: dict[str, Any], info: dict[str, Any], copy: int) -> Any:
    """Gymnasium's, which would cast each value to the type of the first copy's."""
    for key, value in info.items():
        column = batched.get(key)
        is_number = isinstance(value, int | float | np.number | np.ndarray)
        if is_number and isinstance(column, np.ndarray):
            batched[key] = column.astype(np.result_type(column, np.asarray(value)), copy=False)
    return VectorEnv._add_info(env, batched, info, copy)  # noqa: SLF001


def _info_of(info: Any, copy: int) -> dict[str, Any]:
    """One copy's part of a vector environment's info."""
    if isinstance(info, list | tuple):
        return info[copy]
    return {
        key: _info_of(value, copy) if isinstance(value, Mapping) else value[copy]
        for key, value in (info or {}).items()
        if not str(key).startswith("_")
        and (isinstance(value, Mapping | list | tuple) or np.ndim(value))
        and (f"_{key}" not in info or info[f"_{key}"][copy])
    }
