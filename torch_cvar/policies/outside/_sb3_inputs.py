"""The wrappers between an environment and a Stable-Baselines3 model, which its file omits."""

import os
import pickle
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from torch_cvar._errors import PolicyError
from torch_cvar.environments import is_blank, leaves

_PASS_THEM = "Pass those of training as vec_normalize= or --vec-normalize"


def normalizer_of(model: Any, given: Any) -> Any:
    """The `VecNormalize` to play under, or None. `given` is `evaluate_policy`'s option."""
    if given is False:
        return None
    if isinstance(given, str | os.PathLike):
        try:  # `VecNormalize.load` does the same, but needs an environment.
            given = pickle.loads(Path(os.path.expanduser(given)).read_bytes())
        except Exception as error:
            raise PolicyError(f"cannot load a VecNormalize from {given}: {error}") from error
    if given is None and hasattr(model, "get_vec_normalize_env"):
        given = model.get_vec_normalize_env()
    if given is None:
        _check_needs_none(model)
        return None
    if "normalize_obs" not in dir(type(given)):
        raise PolicyError(f"vec_normalize must be a VecNormalize, got {type(given).__name__}")
    kept = given.obs_rms if given.norm_obs else {}
    blank = any(map(is_blank, kept.values() if isinstance(kept, dict) else [kept]))
    untrained = vars(model).get("num_timesteps") == 0 and given is model.get_vec_normalize_env()
    if blank and not untrained:
        raise PolicyError(
            "the VecNormalize has seen no observation, so the model would get other inputs than in "
            f"training. {_PASS_THEM}, or load them with VecNormalize.load"
        )
    return given


def _check_needs_none(model: Any) -> None:
    # An on-policy model keeps this observation only under VecNormalize. Others always keep it, so
    # they are in doubt once they have left the environment that they learned in.
    if vars(model).get("_last_original_obs") is None:
        return
    on_policy = hasattr(model, "rollout_buffer")
    learned_here = "_logger" in vars(model) and vars(model)["_last_obs"] is not None
    scalable = any(isinstance(part, spaces.Box) for _, part in leaves(model.observation_space))
    if scalable and not (learned_here and model.get_env() is not None):
        raise PolicyError(
            f"the model {'was' if on_policy else 'may have been'} trained under VecNormalize, and "
            f"has no statistics for it. {_PASS_THEM}. If its observations were not normalised, "
            "pass False, or none as the flag's value"
        )


def _shapes(space: Any) -> dict[Any, list[int]]:
    """An image's sides are sorted, since the model moves its channels to the front."""
    return {path: sorted(part.shape) for path, part in leaves(space)}


class FrameStack:
    """The latest observations of one episode, as `VecFrameStack` joins them.

    Attributes:
        normalized_first: Whether a `VecNormalize` scales each frame before it is stacked.
    """

    def __init__(self, frame: Any, count: int, order: Any, *, normalized_first: bool) -> None:
        from stable_baselines3.common.vec_env.stacked_observations import StackedObservations

        self._frame, self._stack = frame, StackedObservations(1, count, frame, order)
        self.stacked_space = self._stack.stacked_observation_space
        self.normalized_first = normalized_first

    @classmethod
    def of(cls, model: Any, normalizer: Any) -> "FrameStack | None":
        """That of the model's environment, or else the one that a narrower normaliser implies."""
        env = getattr(model, "env", None)
        while "venv" in getattr(env, "__dict__", ()):
            if stack := vars(env).get("stacked_obs"):
                frame = stack.observation_space
                first = normalizer is not None and _shapes(normalizer.observation_space) == _shapes(
                    frame
                )
                return cls(frame, stack.n_stack, _channel_order(stack), normalized_first=first)
            env = vars(env)["venv"]
        if normalizer is None:
            return None
        frame = normalizer.observation_space
        whole, one = (
            sum(np.prod(shape, dtype=int) for shape in _shapes(space).values())
            for space in (model.observation_space, frame)
        )
        stacked = whole > one and whole % one == 0
        return cls(frame, int(whole // one), None, normalized_first=True) if stacked else None

    def are_of(self, space: Any) -> bool:
        """Whether an environment with these observations gives single frames."""
        return _shapes(space) == _shapes(self._frame)

    def add(self, batch: Any, *, starts: bool) -> Any:
        if starts:
            return self._stack.reset(batch)
        return self._stack.update(batch, np.zeros(1, bool), [{}])[0]


def _channel_order(stack: Any) -> Any:
    if parts := getattr(stack, "sub_stacked_observations", None):
        return {key: _channel_order(part) for key, part in parts.items()}
    return "first" if stack.channels_first else "last"
