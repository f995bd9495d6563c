"""The running statistics of `NormalizeObservation` wrappers, without which a policy is misled."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import torch
from gymnasium.vector import AsyncVectorEnv

from torch_cvar._errors import EnvError
from torch_cvar.interface._chains import layers
from torch_cvar.interface._workers import has_failed

_NORMALIZERS = gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation
_REWARD_SCALERS = gym.wrappers.NormalizeReward, gym.wrappers.vector.NormalizeReward


def normalizers(env: Any) -> list[list[Any]]:
    """For each place in the stack that normalises, the wrappers there: one for each copy."""
    found: list[list[Any]] = [[layer] for layer in layers(env) if isinstance(layer, _NORMALIZERS)]
    if _in_workers(env, "obs_rms"):
        return [*found, [_InWorkers(env.unwrapped)]]
    copies = map(normalizers, _copies_of(env))
    return found + [[wrapper for (wrapper,) in place] for place in zip(*copies, strict=True)]


def scales_rewards(env: Any) -> bool:
    found = any(isinstance(layer, _REWARD_SCALERS) for layer in layers(env))
    return found or _in_workers(env, "return_rms") or any(map(scales_rewards, _copies_of(env)))


@contextmanager
def held_still(env: gym.Env[Any, Any]) -> Iterator[None]:
    """Keep a single environment's normalising wrappers from learning inside the block."""
    kinds = *_NORMALIZERS, *_REWARD_SCALERS
    learning = [w for w in layers(env) if isinstance(w, kinds) and w.update_running_mean]
    for wrapper in learning:
        wrapper.update_running_mean = False
    try:
        yield
    finally:
        for wrapper in learning:
            wrapper.update_running_mean = True


def _copies_of(env: Any) -> list[Any]:
    return getattr(env.unwrapped, "envs", []) if isinstance(env, gym.vector.VectorEnv) else []


def _in_workers(env: Any, name: str) -> bool:
    inner = env.unwrapped
    return isinstance(inner, AsyncVectorEnv) and all(
        all(inner.call("has_wrapper_attr", each)) for each in (name, "update_running_mean")
    )


class _InWorkers:
    """The wrappers of async copies. An attribute is read from the first, and set in all."""

    def __init__(self, env: AsyncVectorEnv) -> None:
        vars(self)["_env"] = env

    def __getattr__(self, name: str) -> Any:
        return self._env.get_attr(name)[0]

    def __setattr__(self, name: str, value: Any) -> None:
        if not has_failed(self._env):
            self._env.set_attr(name, value)


class Statistics:
    """One set for all the copies that it has adopted."""

    def __init__(self) -> None:
        self._places: list[list[Any]] = []
        self._frozen = False
        self._learning: dict[int, bool] = {}  # Whether its maker had each wrapper update itself.

    def adopt(self, env: Any) -> None:
        found = normalizers(env)
        self._places += [[] for _ in found[len(self._places) :]]
        for place, wrappers in zip(self._places, found, strict=False):
            for wrapper in wrappers:
                if id(wrapper) not in self._learning:
                    self._learning[id(wrapper)] = wrapper.update_running_mean
                    place.append(wrapper)
        self._share()
        self._freeze(self._frozen)

    def state_dict(self) -> list[dict[str, Any]]:
        return [
            {
                "mean": torch.tensor(rms.mean),
                "var": torch.tensor(rms.var),
                "count": float(rms.count),
            }
            for rms in self._share()
        ]

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        if len(state) != len(self._places):
            raise EnvError(
                f"the policy was trained under {len(state)} NormalizeObservation wrapper(s), but "
                f"this environment has {len(self._places)}: wrap it as in training"
            )
        for place, stored in zip(self._places, state, strict=True):
            rms = place[0].obs_rms
            rms.mean, rms.var = stored["mean"].numpy().copy(), stored["var"].numpy().copy()
            rms.count, place[0].obs_rms = stored["count"], rms
        self._share()

    def hold(self, state: list[dict[str, Any]]) -> None:
        """Give the wrappers the statistics that a loaded policy was trained with, for good."""
        self.load_state_dict(state)
        self._freeze(True)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        before = self._frozen
        self._share()
        self._freeze(True)
        try:
            yield
        finally:
            self._freeze(before)

    def _share(self) -> list[Any]:
        """Give each place's statistics to all its wrappers. Those in workers drift apart again."""
        shared = [place[0].obs_rms for place in self._places]
        for place, rms in zip(self._places, shared, strict=True):
            for wrapper in place:
                wrapper.obs_rms = rms
        return shared

    def _freeze(self, frozen: bool) -> None:
        self._frozen = frozen
        for place in self._places:
            for wrapper in place:
                wrapper.update_running_mean = self._learning[id(wrapper)] and not frozen
