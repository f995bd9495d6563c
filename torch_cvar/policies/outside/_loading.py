"""Telling which kind of policy an object, a path or a name is."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from torch_cvar._errors import PolicyError
from torch_cvar.environments import has_expectations, imported
from torch_cvar.policies.outside._base import OutsidePolicy
from torch_cvar.policies.outside._exported import ExportedPolicy
from torch_cvar.policies.outside._functions import FunctionPolicy, ModulePolicy, RandomPolicy
from torch_cvar.policies.outside._owners import owners, resets_of
from torch_cvar.policies.outside._sb3 import SB3Policy, is_sb3, load_sb3

_FILES = {".zip": "Stable-Baselines3 model", ".onnx": "exported policy", ".pt2": "exported policy"}
_IN_A_MODULE = re.compile(r"([\w.]+|.+\.py):([\w.]+)")
_KINDS = "a run folder, a .onnx, .pt2 or Stable-Baselines3 .zip file, module:function, or random"


def is_run(name: str | os.PathLike[str]) -> bool:
    """Whether to read it as a run: it is a folder, or it names no other kind of policy."""
    path = os.path.expanduser(name)
    other = (
        Path(path).suffix.lower() in _FILES or _IN_A_MODULE.fullmatch(str(name)) or name == "random"
    )
    return os.path.isdir(path) or not (other or os.path.isfile(path))


def described(name: str) -> str:
    """What `policy_from` will load for a name."""
    if kind := _FILES.get(Path(name).suffix.lower()):
        return f"the {kind} {name}"
    found = _IN_A_MODULE.fullmatch(name)
    return f"{found[2]} from the module {found[1]}" if found else name


def policy_from(
    policy: Any,
    *,
    batched: bool = False,
    reset: Callable[[], Any] | None = None,
    vec_normalize: Any = None,
) -> nn.Module:
    """What a sampler can play. The options are those of `evaluate_policy`."""
    if isinstance(policy, str | os.PathLike):
        policy = _named(os.fspath(policy))
    if isinstance(policy, type):
        policy = policy()
    if is_sb3(getattr(policy, "__self__", None)):
        raise PolicyError("pass the Stable-Baselines3 model itself, and not one of its methods")
    if vec_normalize and not is_sb3(policy):
        raise PolicyError("vec_normalize is for a Stable-Baselines3 model, which this is not")
    if is_sb3(policy):
        playable: Any = SB3Policy(policy, vec_normalize)
    elif isinstance(policy, RandomPolicy | ExportedPolicy):
        playable = policy
    elif isinstance(policy, nn.Module):
        ours = type(policy).__module__.startswith("torch_cvar.") or has_expectations(policy)
        if ours or getattr(policy, "uses_progress", False):
            if resets_of(policy, reset):
                raise PolicyError(
                    "reset is not supported for a module that takes encoded observations. "
                    "Wrap it in a function, and pass that with reset="
                )
            return policy
        playable = ModulePolicy(policy)
    elif callable(policy):
        playable = FunctionPolicy(policy, batched=batched)
    else:
        raise TypeError(
            f"the policy must be a function, a torch module, a Stable-Baselines3 model, a Run, "
            f"{_KINDS}; got {type(policy).__name__}"
        )
    if not is_sb3(policy):
        playable.user_modules += [each for each in owners(policy) if _is_users(each)]
    playable.resets += resets_of(policy, reset)
    return playable


def _is_users(owner: Any) -> bool:
    return isinstance(owner, nn.Module) and not isinstance(owner, OutsidePolicy)


def _named(name: str) -> Any:
    if (suffix := (path := Path(os.path.expanduser(name))).suffix.lower()) in _FILES:
        if not os.path.isfile(path):
            raise PolicyError(f"there is no file {path}")
        return load_sb3(path) if suffix == ".zip" else ExportedPolicy(path)
    if name == "random":
        return RandomPolicy()
    if not (parts := _IN_A_MODULE.fullmatch(name)):
        raise PolicyError(f"{name} is not a policy. Give {_KINDS}")
    try:
        found = imported(parts[1])
        for attribute in parts[2].split("."):
            found = getattr(found, attribute)
    except (ModuleNotFoundError, AttributeError) as error:
        raise PolicyError(f"cannot load {name}: {error}") from error
    if not (callable(found) or is_sb3(found)):
        raise PolicyError(f"{name} is a {type(found).__name__}, not a function or a model")
    return found
