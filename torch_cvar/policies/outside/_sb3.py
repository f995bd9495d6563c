"""Models of Stable-Baselines3 and its sb3-contrib, which are imported only for such a model."""

import json
import zipfile
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from torch_cvar._errors import EnvError, PolicyError, first_line
from torch_cvar.environments import Actions, Encoder, Environments, Spaces
from torch_cvar.policies._inputs import PolicyInputs
from torch_cvar.policies._noise import ActionNoise
from torch_cvar.policies.outside._base import OutsidePolicy
from torch_cvar.policies.outside._checked_actions import rows_of_batch
from torch_cvar.policies.outside._functions import batch_of
from torch_cvar.policies.outside._sb3_inputs import FrameStack, normalizer_of
from torch_cvar.policies.outside._sb3_predictor import Predictor, load_model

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
        algorithm = getattr(import_module(module), kind)
        return load_model(algorithm, path)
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
        self._spaces = model.observation_space, model.action_space
        self._predictor = Predictor(model)
        self.user_modules.append(self._predictor.policy)
        self._normalizer, self._state = normalizer_of(model, vec_normalize), None
        own = getattr(model, "env", None)
        self._under_gymnasiums_normalizer = own is not None and own.unwrapped.has_attr("obs_rms")
        self._frames, self._stacks = FrameStack.of(model, self._normalizer), False

    @property
    def one_at_a_time(self) -> bool:
        remembers = self._frames is not None or hasattr(self._predictor.policy, "lstm_actor")
        return remembers or super().one_at_a_time

    def begin_episode(self) -> None:
        self._state = None
        super().begin_episode()

    def check_fit(self, envs: Environments) -> None:
        """The frames of a `VecFrameStack` are stacked here, unless the environment stacks them."""
        if self._under_gymnasiums_normalizer and not envs.statistics.state_dict():
            raise PolicyError(
                "the model's environment has NormalizeObservation, and this one has none. Wrap it "
                "as in training, with the same obs_rms"
            )
        given, frames = envs.encoder.space, self._frames
        self._stacks = frames is not None and frames.are_of(given)
        stacked = frames.stacked_space if frames and self._stacks else given
        seen = {"model": (self._spaces[0], stacked)}
        if self._normalizer is not None:
            inside = frames is not None and frames.normalized_first
            seen["VecNormalize"] = self._normalizer.observation_space, given if inside else stacked
        for owner, (trained, offered) in seen.items():
            spaces = Spaces.of(Encoder(trained), Actions(self._spaces[1]))
            try:
                spaces.check(Encoder(offered), envs.actions, may_flatten=False)
            except EnvError as error:
                raise PolicyError(f"the {owner} does not fit this environment: {error}") from error

    def act(
        self, inputs: PolicyInputs, noise: ActionNoise, greedy: bool, envs: Environments
    ) -> np.ndarray:
        batch, starts = batch_of(inputs, envs), inputs.state.steps == 0
        stages = [self._normalizer.normalize_obs] if self._normalizer is not None else []
        if self._frames is not None and self._stacks:
            place = len(stages) if self._frames.normalized_first else 0
            stages.insert(place, partial(self._frames.add, starts=starts[0]))
        for stage in stages:
            batch = stage(batch)
        uniforms = None if greedy else noise.uniforms(inputs, envs.actions.width)[:, 0]
        chosen, self._state = self._predictor.predict(
            batch, self._state, starts, inputs.copies, inputs.masks, uniforms
        )
        return rows_of_batch(envs.actions, chosen, len(inputs.encoded))
