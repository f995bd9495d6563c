"""Models of Stable-Baselines3 and its sb3-contrib, which are imported only to load a file."""

import inspect
import json
import os
import pickle
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from torch_cvar._errors import PolicyError
from torch_cvar.any_policy._checked_actions import rows_of_batch
from torch_cvar.any_policy._functions import batch_of
from torch_cvar.interface import Environments, leaves
from torch_cvar.risk import Warner
from torch_cvar.runs import first_line
from torch_cvar.sampling import OutsidePolicy, Situation

# By the module of the saved policy's class. A2C and TRPO share PPO's, and DDPG has TD3's.
_ALGORITHMS = {
    "stable_baselines3.dqn.policies": "stable_baselines3:DQN",
    "stable_baselines3.sac.policies": "stable_baselines3:SAC",
    "stable_baselines3.td3.policies": "stable_baselines3:TD3",
    "sb3_contrib.common.maskable.policies": "sb3_contrib:MaskablePPO",
    "sb3_contrib.common.recurrent.policies": "sb3_contrib:RecurrentPPO",
    "sb3_contrib.qrdqn.policies": "sb3_contrib:QRDQN",
    "sb3_contrib.tqc.policies": "sb3_contrib:TQC",
}


def is_sb3(policy: Any) -> bool:
    packages = {kind.__module__.partition(".")[0] for kind in type(policy).__mro__}
    return "stable_baselines3" in packages and hasattr(policy, "predict")


def load_sb3(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        name = _ALGORITHMS.get(data["policy_class"].get("__module__"))
    except (OSError, zipfile.BadZipFile, KeyError, ValueError, TypeError) as error:
        raise PolicyError(f"{path} is not a saved Stable-Baselines3 model: {error}") from error
    if name is None and "clip_range" in data:
        name = "torch_cvar.integrations.sb3:CVaRPPO" if "alpha" in data else "stable_baselines3:PPO"
    module, _, kind = (name or "stable_baselines3:A2C").partition(":")
    try:
        return getattr(import_module(module), kind).load(path, device="cpu")
    except ModuleNotFoundError as error:
        raise PolicyError(f"{path} needs a module that is not installed: {error}") from error
    except Exception as error:
        raise PolicyError(
            f"cannot load {path} as a {kind} model: {first_line(error)}. Load it in Python, and "
            "pass it to evaluate_policy"
        ) from error


class SB3Policy(OutsidePolicy):
    can_sample = True

    def __init__(self, model: Any, vec_normalize: Any) -> None:
        super().__init__()
        self._predict, self._spaces = model.predict, (model.observation_space, model.action_space)
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self._normalizer, self._state = _normalizer(model, vec_normalize), None
        if hasattr(getattr(model, "policy", model), "lstm_actor"):
            self.on_reset = lambda: setattr(self, "_state", None)

    def check_fit(self, envs: Environments) -> None:
        observations, actions = self._spaces
        if not _same_actions(actions, envs.actions.space):
            raise PolicyError(
                f"the model was trained on actions of {actions}, but the environment takes "
                f"{envs.actions.space}. Wrap it as in training"
            )
        for owner, space in ("model", observations), ("VecNormalize", self._normalizer_space()):
            if space is not None and _shapes(space) != _shapes(envs.encoder.space):
                raise PolicyError(
                    f"the {owner} is for observations of {space}, but the environment gives "
                    f"{envs.encoder.space}. Wrap it as in training"
                )

    def act(self, situation: Situation, envs: Environments) -> np.ndarray:
        batch = batch_of(situation, envs)
        if self._normalizer is not None:
            batch = self._normalizer.normalize_obs(batch)
        options = {"action_masks": situation.masks} if self._takes_masks else {}
        chosen, self._state = self._predict(
            batch, state=self._state, deterministic=situation.greedy, **options
        )
        return rows_of_batch(envs.actions, chosen, len(situation.inputs))

    def _normalizer_space(self) -> Any:
        return None if self._normalizer is None else self._normalizer.observation_space


def _shapes(space: Any) -> dict[Any, Any]:
    """An image's sides are sorted, since the model moves its channels to the front."""
    return {
        path: (sorted(part.shape) if len(part.shape) == 3 else part.shape, getattr(part, "n", None))
        for path, part in leaves(space)
    }


def _same_actions(trained: Any, given: Any) -> bool:
    if not (hasattr(trained, "low") and hasattr(given, "low")):
        return trained == given
    before, now = ((space.low, space.high) for space in (trained, given))
    return trained.shape == given.shape and np.allclose(before, now)


def _normalizer(model: Any, given: Any) -> Any:
    if isinstance(given, str | os.PathLike):
        try:  # `VecNormalize.load` does the same, but needs an environment.
            given = pickle.loads(Path(given).read_bytes())
        except Exception as error:
            raise PolicyError(f"cannot load a VecNormalize from {given}: {error}") from error
    if given is False:
        return None
    if given is None and hasattr(model, "get_vec_normalize_env"):
        given = model.get_vec_normalize_env()
        # An on-policy model keeps this observation only under VecNormalize. Others always keep it.
        kept = vars(model).get("_last_original_obs") is not None
        on_policy = hasattr(model, "rollout_buffer")
        if given is None and kept and (on_policy or model.get_env() is None):
            Warner()(
                f"The model {'was' if on_policy else 'may have been'} trained under VecNormalize, "
                "whose statistics its file does not hold. Without them it sees other inputs, and "
                "these figures are wrong. Pass them as vec_normalize= or --vec-normalize. If its "
                "observations were not normalised, pass False, or none as the flag's value."
            )
    if given is not None and "normalize_obs" not in dir(type(given)):
        raise PolicyError(f"vec_normalize must be a VecNormalize, got {type(given).__name__}")
    return given
