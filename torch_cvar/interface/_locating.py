"""Finding the environment that a name such as `shop:Shop-v0` or `shop:Shop` stands for."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import gymnasium as gym

from torch_cvar._errors import EnvError


def _places(module: str) -> list[Path]:
    """The files and folders that importing a module would read, found without running any."""
    places, search = [], [*sys.path, str(Path.cwd())]
    for part in module.split("."):
        spec = PathFinder.find_spec(part, search)
        if spec is None:
            break
        search = list(spec.submodule_search_locations or ())
        places += [Path(place).absolute() for place in ([spec.origin] if spec.origin else search)]
    return places


def imported(module: str, folder: Path | None = None) -> Any:
    """From Python's path or the working folder. `folder` is the run that named it, if one did."""
    if module in sys.modules:
        return sys.modules[module]
    importlib.invalidate_caches()
    here = Path.cwd()
    if folder is not None:
        roots, places = (folder.absolute(), folder.resolve()), _places(module)
        for place in places:
            if any(p.is_relative_to(root) for p in (place, place.resolve()) for root in roots):
                raise EnvError(
                    f"the run names the module {module}, which lies in the run's own folder "
                    f"({place}). If you trust that code, name the environment yourself with --env"
                )
        where = f" from {places[-1]}" if places else ""
        print(f"Importing {module}{where}, which the run names.", file=sys.stderr)
    if str(here) not in sys.path and not (folder and here.is_relative_to(folder.resolve())):
        sys.path.append(str(here))  # A console script's path lacks it. Last, so it hides nothing.
    return importlib.import_module(module)


def located(name: str, folder: Path | None = None) -> str | Callable[..., Any]:
    """An id for `gym.make`, or a class or function. `folder` is the run that the name came from."""
    module, colon, rest = name.partition(":")
    if not colon:
        return name
    found = getattr(imported(module.removesuffix(".py"), folder), rest, None)
    if found is None or rest in gym.registry:
        return rest
    is_class = isinstance(found, type) and issubclass(found, gym.Env | gym.vector.VectorEnv)
    if folder is not None and not is_class:  # Or a run could call anything, with any arguments.
        raise EnvError(
            f"the run names {name}, which is no environment class. If you trust it, name it "
            f"yourself with --env {name}"
        )
    if not callable(found):
        raise EnvError(f"{name} is neither an environment class nor a function that makes one")
    return found
