"""The running statistics of `NormalizeObservation` wrappers, without which a policy is misled."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import torch

from torch_cvar.interface._errors import EnvError
from torch_cvar.interface._tidy import layers

_NORMALIZERS = gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation
_ATTRIBUTE = "wrapper_statistics"  # Of a loaded policy.


def normalizers(env: Any) -> list[list[Any]]:
    """For each place in the stack that normalises, the wrappers there: one for each copy."""
    found = [[layer] for layer in layers(env) if isinstance(layer, _NORMALIZERS)]
    copies = map(
        normalizers, getattr(env.unwrapped, "envs", ()) if hasattr(env, "num_envs") else ()
    )
    return found + [[wrapper for (wrapper,) in place] for place in zip(*copies, strict=True)]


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
                    wrapper.obs_rms = place[0].obs_rms
        self._freeze(self._frozen)

    def state_dict(self) -> list[dict[str, Any]]:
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
            rms = place[0].obs_rms
            rms.mean, rms.var = stored["mean"].numpy().copy(), stored["var"].numpy().copy()
            rms.count = stored["count"]

    def hold_for(self, policy: torch.nn.Module) -> None:
        """Give the wrappers the statistics that a loaded policy was trained with, for good."""
        if (state := getattr(policy, _ATTRIBUTE, None)) is not None:
            self.load_state_dict(state)
            self._freeze(True)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        before = self._frozen
        self._freeze(True)
        try:
            yield
        finally:
            self._freeze(before)

    def _freeze(self, frozen: bool) -> None:
        self._frozen = frozen
        for place in self._places:
            for wrapper in place:
                wrapper.update_running_mean = self._learning[id(wrapper)] and not frozen


def attach_statistics(policy: torch.nn.Module, state: list[dict[str, Any]]) -> None:
    setattr(policy, _ATTRIBUTE, state)
