"""Finding the environment that a name stands for: `shop:Shop-v0`, `shop:Shop` or `envs/shop.py`."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from torch_cvar._errors import EnvError
from torch_cvar._run_folders import skip_run_folders_in_imports
from torch_cvar._text import shell_command
from torch_cvar.environments._importing import imported, is_path

_WRAPPERS = gym.Wrapper, gym.vector.VectorWrapper
_registered: dict[Path, list[str]] = {}  # The ids that importing each file registered.


def split_name(name: str) -> tuple[str, str]:
    """The module or file, which a plain id lacks, and the name in it, which a bare file lacks."""
    if name.endswith(".py"):
        return name, ""
    file, found, rest = name.rpartition(".py:")  # A path may have a colon of its own.
    if found:
        return f"{file}.py", rest
    module, colon, rest = name.partition(":")
    return (module, rest) if colon else ("", name)


def full_name(name: str) -> str:
    """With a file's path made absolute, and with a bare file's one environment named."""
    if not name.strip():
        raise EnvError("the environment's name is empty")
    module, rest = split_name(name)
    if rest and not (is_path(module) or (module.endswith(".py") and Path(module).is_file())):
        return name
    file = Path(module).expanduser().resolve()
    if rest:
        return f"{file}:{rest}"
    match _environments_in(file):
        case [only]:
            return f"{file}:{only}"
        case []:
            raise EnvError(
                f"{name} defines no gymnasium.Env and registers no id. If a function in it makes "
                f"the environment, name that, as in {name}:make_env"
            )
        case several:
            choices = ", ".join(f"{name}:{each}" for each in several)
            raise EnvError(f"{name} has several environments. Choose from {choices}")


def located(name: str, folder: Path | None = None) -> str | Callable[..., Any]:
    """An id for `gym.make`, or a class or function. `folder` is the run that the name came from."""
    skip_run_folders_in_imports()
    module, rest = split_name(name if folder else full_name(name))
    if not module:
        return name
    if folder is not None and split_name(rest)[0]:  # Gymnasium would import it unchecked.
        raise EnvError(f"the run names {name}, which has more than one module in it")
    found = getattr(imported(module, folder), rest, None)
    if found is None and is_path(module) and rest not in gym.registry:
        raise EnvError(f"{module} has no {rest}, and registers no such id")
    if found is None or rest in gym.registry:
        return rest
    if folder is not None and not _is_class(found):  # Or a run could call anything at all.
        raise EnvError(
            f"the run names {name}, which is not an environment class. If you trust it, name it "
            f"yourself with {shell_command('--env', name)}"
        )
    if not callable(found):
        raise EnvError(f"{name} is neither an environment class nor a function that makes one")
    return found


def _is_class(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, gym.Env | gym.vector.VectorEnv)


def _environments_in(file: Path) -> list[str]:
    """Its ids, and its classes that have none. An id comes first, as it may add a time limit."""
    before = set(gym.registry)
    module = imported(str(file))
    new = _registered.setdefault(file, [id for id in gym.registry if id not in before])
    classes = {
        name: value
        for name, value in vars(module).items()
        if _is_class(value) and value.__module__ == module.__name__ and not name.startswith("_")
    }
    ids = [id for id in new if id in gym.registry]
    points = [gym.registry[id].entry_point for id in ids]
    named = {getattr(point, "__name__", str(point).rpartition(":")[2]) for point in points}
    return ids + [
        name
        for name, value in classes.items()
        if not (name in named or issubclass(value, _WRAPPERS) or inspect.isabstract(value))
    ]
