"""Importing the user's module, by its name or by the path of its file."""

import importlib
import importlib.util
import re
import sys
from importlib.machinery import PathFinder
from pathlib import Path, PureWindowsPath
from typing import Any

from torch_cvar._errors import EnvError
from torch_cvar._run_folders import in_a_run_folder, skip_run_folders_in_imports


def is_path(module: str) -> bool:
    return "/" in module or "\\" in module


def imported(module: str, folder: Path | None = None) -> Any:
    """From a file, Python's path or the working folder. `folder` is any run that named it."""
    skip_run_folders_in_imports()
    if is_path(module) or (folder is None and module.endswith(".py") and Path(module).is_file()):
        return _from_file(_found(module, folder), folder)
    if (module := module.removesuffix(".py")) in sys.modules:
        return sys.modules[module]
    importlib.invalidate_caches()
    here, places = Path.cwd(), _places(module)
    _check_and_announce(module, places, folder)
    found_here = any(here in (place.parent, place.parent.parent) for place in places[:1])
    if str(here) not in sys.path and (found_here or not in_a_run_folder(here)):
        sys.path.append(str(here))  # A console script's path lacks it. Last, so it hides nothing.
    return importlib.import_module(module)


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


def _check_and_announce(module: str, places: list[Path], folder: Path | None) -> None:
    if folder is None:
        return
    for place in places:
        if in_a_run_folder(place):
            raise EnvError(
                f"the run names the module {module}, which lies in the run's own folder or in "
                f"another run's ({place}). If you trust that code, name its file with --env"
            )
    where = f" from {places[-1]}" if places else ""
    print(f"Importing {module}{where}, which the run names.", file=sys.stderr)


def _found(path: str, folder: Path | None) -> Path:
    """A run's project may have moved, so the ends of its path are tried in the working folder."""
    parts = PureWindowsPath(path).parts  # It splits at either kind of slash.
    ends = [Path(*parts[start:]) for start in range(1, len(parts))] if folder else []
    for file in Path(path).expanduser(), *ends:
        if file.is_file():
            return file.absolute()
    advice = ", which the run names. Say where it is now with --env" if folder else ""
    raise EnvError(f"there is no file {path}{advice}")


def _from_file(file: Path, folder: Path | None) -> Any:
    own, spare = file.stem, re.sub(r"\W", "_", str(file.resolve()))
    for name in own, spare:
        loaded = getattr(sys.modules.get(name), "__file__", None)
        if loaded and Path(loaded).resolve() == file.resolve():
            return sys.modules[name]
    _check_and_announce(own, [file], folder)
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # For the file's own imports, and for worker processes.
    importlib.invalidate_caches()
    # Its own name may belong to another module, which must stay as it is.
    taken = own in sys.modules or own in sys.stdlib_module_names
    free = not taken and [place.resolve() for place in _places(own)] == [file.resolve()]
    name = own if free else spare
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        raise EnvError(f"{file} is no Python file")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
