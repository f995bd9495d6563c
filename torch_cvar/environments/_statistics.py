"""The running statistics of `NormalizeObservation` wrappers, without which a policy is misled."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import torch
from gymnasium.vector import AsyncVectorEnv

from torch_cvar._errors import EnvError
from torch_cvar.environments._chains import layers
from torch_cvar.environments._workers import has_failed

_NORMALIZERS = gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation
_REWARD_SCALERS = gym.wrappers.NormalizeReward, gym.wrappers.vector.NormalizeReward
REWARD_SCALING = (
    "NormalizeReward rescales the rewards as it goes, so the returns and their CVaR would be in "
    "units that keep changing. Remove it: training does not depend on the rewards' scale"
)


def normalizers(env: Any) -> list[list[Any]]:
    """For each place in the stack that normalises, the wrappers there: one for each copy."""
    found: list[list[Any]] = [[layer] for layer in layers(env) if isinstance(layer, _NORMALIZERS)]
    if _in_workers(env, "obs_rms"):
        return [*found, [_InWorkers(env.unwrapped)]]
    copies = map(normalizers, _copies_of(env))
    return found + [[wrapper for (wrapper,) in place] for place in zip(*copies, strict=True)]


def refuse_reward_scaling(env: Any) -> None:
    if _scales_rewards(env):
        raise EnvError(REWARD_SCALING)


def _scales_rewards(env: Any) -> bool:
    found = any(isinstance(layer, _REWARD_SCALERS) for layer in layers(env))
    return found or _in_workers(env, "return_rms") or any(map(_scales_rewards, _copies_of(env)))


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

    def __init__(self, *, as_given: bool = False) -> None:
        """`as_given` is for judging a policy: each wrapper keeps its own, and learns nothing."""
        self._places: list[list[Any]] = []
        self._as_given = self._frozen = as_given
        self._held = False
        # For each wrapper: whether its maker had it update itself, and the statistics that it had.
        self._originals: dict[int, tuple[bool, Any]] = {}

    def adopt(self, env: Any) -> None:
        found = normalizers(env)
        self._places += [[] for _ in found[len(self._places) :]]
        for place, wrappers in zip(self._places, found, strict=False):
            for wrapper in wrappers:
                if id(wrapper) not in self._originals:
                    self._originals[id(wrapper)] = wrapper.update_running_mean, wrapper.obs_rms
                    place.append(wrapper)
        self._share()
        self._freeze(self._frozen)

    def release(self) -> None:
        """Leave the wrappers as they were found, unless they were used for training."""
        if self._as_given or self._held:
            for wrapper in (wrapper for place in self._places for wrapper in place):
                wrapper.update_running_mean, rms = self._originals[id(wrapper)]
                if self._held:
                    wrapper.obs_rms = rms
            self._places = []

    def check_loaded(self) -> None:
        """Refuse to judge a policy under a wrapper that has yet to learn its statistics."""
        if not self._as_given or self._held:
            return
        if any(learns and is_blank(rms) for learns, rms in self._originals.values()):
            raise EnvError(
                "the environment's NormalizeObservation has no statistics, so the policy would "
                "see other inputs than in training. Set its obs_rms to those of training, or "
                "leave the wrapper out"
            )

    def state_dict(self) -> list[dict[str, Any]]:
        self._share()
        return [
            {
                "mean": torch.tensor(rms.mean),
                "var": torch.tensor(rms.var),
                "count": float(rms.count),
            }
            for rms in (place[0].obs_rms for place in self._places)
        ]

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        if len(state) != len(self._places):
            raise EnvError(
                f"the policy was trained under {len(state)} NormalizeObservation wrapper(s), but "
                f"this environment has {len(self._places)}: wrap it as in training"
            )
        for place, stored in zip(self._places, state, strict=True):
            rms = copy.copy(place[0].obs_rms)  # The user may hold the wrapper's own.
            rms.mean, rms.var = stored["mean"].numpy().copy(), stored["var"].numpy().copy()
            rms.count = stored["count"]
            for wrapper in place:
                wrapper.obs_rms = rms

    def hold(self, state: list[dict[str, Any]]) -> None:
        """Give the wrappers the statistics that a loaded policy was trained with."""
        self.load_state_dict(state)
        self._held = True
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

    def _share(self) -> None:
        """Give each place's statistics to all its wrappers. Those in workers drift apart again."""
        for place in self._places if self._held or not self._as_given else ():
            rms = place[0].obs_rms
            for wrapper in place:
                wrapper.obs_rms = rms

    def _freeze(self, frozen: bool) -> None:
        self._frozen = frozen
        for place in self._places:
            for wrapper in place:
                wrapper.update_running_mean = self._originals[id(wrapper)][0] and not frozen


def is_blank(rms: Any) -> bool:
    """Whether running statistics, Gymnasium's or Stable-Baselines3's, are still as they start."""
    return bool(rms.count < 1 and (rms.mean == 0).all() and (rms.var == 1).all())
